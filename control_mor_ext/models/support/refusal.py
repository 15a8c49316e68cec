"""What a model refuses, among python-control's calls and its attributes, and what to do instead."""

import inspect

_SAME_NAMES = """
    append bandwidth bode_plot disk_margins feedback forced_response gangof4_plot gangof4_response
    gram impulse_response initial_response interconnect lft margin model_reduction
    nyquist_plot nyquist_response parallel series stability_margins step_info step_response
"""
# python-control's functions, by the names of their definitions, and ours that stand in for them.
COUNTERPARTS = {name: name for name in _SAME_NAMES.split()} | {
    "balanced_reduction": "balred",
    "combine_tf": "combine",
    "hankel_singular_values": "hsvd",
    "input_output_response": "forced_response",
    "linfnorm": "norm",
    "minimal_realization": "minreal",
    "system_norm": "norm",
}
_OPERATORS = {
    "__mul__": "series",
    "__add__": "parallel",
    "__sub__": "parallel",
}
BESIDE_NONLINEAR = (
    "beside nonlinear blocks, pass sys.sample(Ts).to_ss(), which keeps a dead time exact; see "
    "'Saturation' in the manual's page on sampling"
)
_OTHER_WAYS = {
    "__truediv__": "write ct.ss(tf) / sys, or call mor.extend_control() once",
    "pade": "it takes a time, not a model; use sys.to_ss(order), which replaces every delay",
    "phase_crossover_frequencies": "use mor.stability_margins(sys, returnall=True)",
    "similarity_transform": "call mor.extend_control() first, or use mor.balreal",
    "ss": "pass sys.to_ss() for a plain model, or use sys.update_names(...) to name its signals",
}
_REMEDIES = {
    "inputdelay": "use mor.with_delay(sys, input_delay=...), which returns a new model",
    "outputdelay": "use mor.with_delay(sys, output_delay=...), which returns a new model",
    "iodelay delay deadtime": "use mor.with_delay, which returns a new model",
    "tau internaldelay rate": "build a new model with mor.delay_ss or mor.with_delay",
    "alpha": "build a new model with mor.fractional_ss",
    "a a0 ad b bd c cd d d0 d1 dd e num den numerator denominator": (
        "build a new model from the changed numbers, with mor.delay_ss, mor.fractional_ss or "
        "mor.descriptor_ss"
    ),
    "mass damping stiffness forces cq cv ca": "build a new model with mor.second_order_ss",
    "ts": "use sys.sample(Ts), or set sys.dt",
    "inputname outputname statename": "use sys.update_names(inputs=..., outputs=..., states=...)",
}
_BY_NAME = {name: remedy for names, remedy in _REMEDIES.items() for name in names.split()}


def refusal(what: str, kind: str, call: str | None = None) -> str:
    """Why `what` cannot be done to a model of this kind, and the remedy for the user's own call."""
    if not (calls := _calls_in_control() or ([call] if call else [])):
        return (
            f"{what} would treat this {kind} as a plain system and give a wrong answer. Use the "
            "functions of control_mor_ext (mor.step_response, mor.feedback, mor.balred, ...), or "
            "the matrices of sys.to_ss(); sys.A0 is the undelayed term alone, not the dynamics"
        )
    name = calls[-1]
    called = (
        "this operator of a TransferFunction"
        if name in (*_OPERATORS, "__truediv__")
        else f"python-control's {name.strip('_')}"
    )
    return f"{called} would take this {kind} for a plain system and be wrong; {_remedy(calls)}"


def _remedy(calls: list[str]) -> str:
    if (
        "_compute_static_io" in calls and calls[-1] != "interconnect"
    ):  # a block of a nonlinear diagram
        return BESIDE_NONLINEAR
    # control.matlab hands its calls on, so the second may be the known one.
    for name in calls[:-3:-1]:
        if ours := (COUNTERPARTS | _OPERATORS).get(name):
            return f"use mor.{ours}, or call mor.extend_control() once, and it works as written"
        if name in _OTHER_WAYS:
            return _OTHER_WAYS[name]
    return (
        "it needs a rational model, so pass sys.to_ss(), which approximates continuous delays and "
        "fractional orders, or mor.hinf_reduce(sys, order, rational=True)"
    )


def _calls_in_control() -> list[str]:
    """The functions of python-control between here and the user's code, the innermost first."""
    frame, names = inspect.currentframe(), []
    while frame and (package := frame.f_globals.get("__name__", "").partition(".")[0]) in (
        "control",
        "control_mor_ext",
    ):
        names += [frame.f_code.co_name] * (package == "control")
        frame = frame.f_back
    return names


def remedy_for_setting(name: str) -> str | None:
    """What to do in place of setting an attribute, in any spelling; None if it may be set."""
    return None if name.startswith("_") else _BY_NAME.get(name.lower().replace("_", ""))
