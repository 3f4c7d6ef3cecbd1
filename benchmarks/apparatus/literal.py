"""The paper's algorithm in plain loops, with bisection. It shares no code with the package."""

import numpy as np

C_Q = np.pi * np.sqrt(3) / 2
ETA_MAX, ETA_MIN = 0.3634, C_Q * 4.0**-12


def bcd(channel, budget, power, noise, iterations=15, halvings=60):
    """For one channel (K, L, N): precoder, gain, eta, bits and the objective's history."""
    K, L, N = channel.shape
    H = [channel[:, l] * np.sqrt(power / noise) for l in range(L)]
    G = np.hstack(H)
    W = G.conj().T @ np.linalg.inv(G @ G.conj().T + K / L * np.eye(K))
    W = W / np.linalg.norm(W, axis=0)
    P = [W[l * N : (l + 1) * N] / np.linalg.norm(W[l * N : (l + 1) * N]) for l in range(L)]
    eta = np.full((L, K), min(C_Q * 4.0 ** -min(budget / (K * L * N), 12), ETA_MAX))

    history = []
    for _ in range(iterations):
        signal, received = _received(H, P, eta)
        beta = signal / received
        B = np.diag(beta)
        psi = np.zeros((L, K))
        for l in range(L):
            A = H[l].conj().T @ B @ B @ H[l]
            others = sum((H[j] @ P[j] for j in range(L) if j != l), np.zeros((K, K)))
            P[l] = _block(A, H[l].conj().T @ B @ (np.eye(K) - B @ others), eta[l], halvings)
            psi[l] = np.diag(A).real @ np.abs(P[l]) ** 2
        eta = _distortions(psi, budget, N, halvings)
        for l in range(L):
            P[l][:, eta[l] == C_Q] = 0
        signal, received = _received(H, P, eta)
        history.append(np.sum(beta**2 * received - 2 * beta * signal + 1))
    bits = _whole_bits(eta, budget // N)
    return np.array(P) * np.sqrt(power), beta / np.sqrt(noise), eta, bits, np.array(history)


def _received(H, P, eta):
    M = sum(H_l @ P_l for H_l, P_l in zip(H, P, strict=True))
    total = np.sum(np.abs(M) ** 2, axis=1) + 1
    for l in range(len(H)):
        for k in np.flatnonzero(eta[l] < C_Q):
            total += eta[l, k] / (1 - eta[l, k]) * np.abs(H[l]) ** 2 @ np.abs(P[l][:, k]) ** 2
    return np.diag(M).real, total


def _block(A, rhs, eta, halvings):
    def at(multiplier):
        block = np.zeros_like(rhs)
        for k in np.flatnonzero(eta < C_Q):
            loading = eta[k] / (1 - eta[k]) * np.diag(A).real + multiplier
            block[:, k] = np.linalg.solve(A + np.diag(loading), rhs[:, k])
        return block

    if np.linalg.norm(at(0.0)) <= 1:
        return at(0.0)
    low, high = 0.0, np.linalg.norm(rhs)
    for _ in range(halvings):
        middle = (low + high) / 2
        low, high = (middle, high) if np.linalg.norm(at(middle)) > 1 else (low, middle)
    return at(high)


def _distortions(psi, budget, N, halvings):
    def at(nu):
        c = nu * N / (2 * np.log(2))
        eta = np.maximum(2 * c / (2 * c + psi + np.sqrt(psi**2 + 4 * c * psi)), ETA_MIN)
        return np.where(eta > ETA_MAX, C_Q, eta)

    low, high = -80.0, 20.0
    for _ in range(halvings):
        middle = (low + high) / 2
        over = np.sum(N / 2 * np.log2(C_Q / at(np.exp(middle)))) > budget
        low, high = (middle, high) if over else (low, middle)
    return at(np.exp(high))


def _whole_bits(eta, units):
    exact = np.log2(C_Q / eta).ravel() / 2
    bits = np.floor(exact + 1e-12).astype(int)
    for index in sorted(range(bits.size), key=lambda index: bits[index] - exact[index]):
        if 1 <= bits[index] <= 11 and bits.sum() < units:
            bits[index] += 1
    return bits.reshape(eta.shape)
