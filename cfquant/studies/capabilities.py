"""Why a method cannot solve a problem, in a command's words or in Python's."""

from collections.abc import Collection

from cfquant.studies.methods import Method, parameters_of

_BAND_WORDS = {True: ("--bundle", "--block-bytes"), False: ("bundle=", "block_bytes=")}
_WAYS_OUT = {
    "error_cov": "to design from the estimate alone, "
    "add +trusting (compare) or --trusting (design)",
    "bundle": "to design for each bundle's middle subcarrier, "
    "add +middle (compare) or --middle (design)",
}


def objection(
    method: Method,
    keywords: Collection[str],
    in_bytes: bool,
    *,
    is_band: bool = False,
    flags: bool = True,
) -> str | None:
    """None if it can solve problems with these keywords."""
    if method.trusting and "error_cov" not in keywords:
        return "there is no error covariance that trusting could leave out"
    if found := _to_band(method, keywords, in_bytes, is_band or "bundle" in keywords, flags):
        return found
    hidden = {"error_cov": method.trusting, "bundle": method.middle}
    asked = {name for name in keywords if not hidden.get(name)}
    refused, who = asked - _honoured(method, asked), f"the method {method.kind}"
    if method.feedback and (unfit := asked & {"error_cov", "bundle", "user_antennas"}):
        refused, who = unfit, "error feedback"
    if refused and not flags:
        return f"{who} does not take the keyword {min(refused)}"
    if refused:
        name = min(refused - _WAYS_OUT.keys() or refused)
        advice = f"; {_WAYS_OUT[name]}" if name in _WAYS_OUT else ""
        return f"{who} cannot honour --{name.replace('_', '-')}{advice}"
    if method.entry.output == "packets" and not in_bytes:
        return f"{who} needs a budget in bytes"
    return None


def _to_band(
    method: Method, keywords: Collection[str], in_bytes: bool, is_band: bool, flags: bool
) -> str | None:
    who, (bundle, budget) = f"the method {method.kind}", _BAND_WORDS[flags]
    has_bundle = "bundle" in keywords
    if not method.entry.whole_band:
        # A user's own method may return a whole band's weights, with their bundles.
        needs_bundle = method.middle or (is_band and bool(method.entry.target))
        if needs_bundle and not has_bundle:
            return f"{who} needs {bundle}, the number of subcarriers that share a precoder"
    elif not is_band:
        return f"{who} is for whole bands, so it needs {bundle} or {budget}"
    elif method.entry.budgeted and not in_bytes:
        return f"{who} needs a budget in {budget}" + ", or a width" * method.entry.has_width
    return None


def _honoured(method: Method, asked: set[str]) -> set[str]:
    if method.entry.keywords is not None:
        return set(method.entry.keywords)
    parameters = parameters_of(method.call)
    takes_all = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    return asked if takes_all or not parameters else set(parameters)
