"""Traces a pool of users in one of Sionna RT's cities, for `benchmarks.bands table --pool`.

python benchmarks/trace_city.py munich munich.npz

It needs only NumPy and the ray tracer: pip install sionna-rt
"""

import sys
from typing import Any

import mitsuba
import numpy as np
import sionna.rt

APS, ANTENNAS, USERS, SUBCARRIERS, SPACING = 16, 4, 96, 96, 30e3
SIDE = 500.0  # m, of the square around the scene's centre


def streets(scene: Any, count: int, height: float, random: np.random.Generator) -> np.ndarray:
    """Random places (count, 3) with nothing above the flat ground."""
    places = np.full((20 * count, 3), 1000.0)
    places[:, :2] = random.uniform(-SIDE / 2, SIDE / 2, (len(places), 2))
    down = mitsuba.Ray3f(mitsuba.Point3f(*places.T), mitsuba.Vector3f(0, 0, -1))
    is_open = abs(np.array(scene.mi_scene.ray_intersect(down).t) - 1000) < 1
    places[:, 2] = height
    return places[is_open][:count]


def trace(city: str) -> np.ndarray:
    """H (user, subcarrier, ap, antenna), from up to four reflections, for the users it reaches."""
    scene, random = sionna.rt.load_scene(getattr(sionna.rt.scene, city)), np.random.default_rng(0)
    scene.frequency = 3.5e9
    scene.tx_array, scene.rx_array = (
        sionna.rt.PlanarArray(num_rows=1, num_cols=count, pattern="iso", polarization="V")
        for count in (ANTENNAS, 1)
    )
    for number, place in enumerate(streets(scene, USERS, 1.5, random).tolist()):
        scene.add(sionna.rt.Receiver(f"user{number}", place))
    offsets, links = (np.arange(SUBCARRIERS) - SUBCARRIERS // 2) * SPACING, []
    for place in streets(scene, APS, 10.0, random).tolist():
        scene.add(sionna.rt.Transmitter("ap", place))
        paths = sionna.rt.PathSolver()(scene, max_depth=4, samples_per_src=50_000, refraction=False)
        gains, delays = paths.cir(normalize_delays=False, out_type="numpy")
        turns = np.exp(-2j * np.pi * delays[:, 0, :, None].astype(float) * offsets)
        links.append(np.einsum("knp,kpf->kfn", gains[:, 0, 0, ..., 0], turns))
        scene.remove("ap")
    pool = np.stack(links, 2).astype(np.complex64)
    return pool[pool.any((1, 2, 3))]


if __name__ == "__main__":
    np.savez(sys.argv[2], H=trace(sys.argv[1]))
