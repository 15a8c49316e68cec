"""The attributes that people try to set on a model, to no effect, and what to do instead."""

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


def remedy_for_setting(name: str) -> str | None:
    """What to do in place of setting an attribute, in any spelling; None if it may be set."""
    return None if name.startswith("_") else _BY_NAME.get(name.lower().replace("_", ""))
