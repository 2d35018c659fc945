"""What a `Reduction` says when it is used where python-control wants a system.

It could have been made to pass for its `system`, but python-control would then drop its delay in
silence.
"""

import sys
from typing import TYPE_CHECKING, Any, NoReturn

import control


def _advice(result: Any) -> str:
    if result.delay.any():
        cure = "its .pade(), which has the delay in it, or its .system, which has not"
    else:
        cure = "its .system"
    return f"A Reduction is not a python-control system. Use {cure}."


def _refuse(result: Any, *_: Any) -> NoReturn:
    raise TypeError(_advice(result))


class NotASystem:
    """Turns python-control's complaints about an unknown object into one that names the cure."""

    if not TYPE_CHECKING:  # a type checker should go on rejecting these uses
        __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse
        __truediv__ = __rtruediv__ = __pow__ = __neg__ = __float__ = _refuse

        def __getattr__(self, name: str) -> Any:
            if name[0] != "_" and name not in ("system", "delay") and hasattr(self.system, name):
                raise AttributeError(f"Reduction has no attribute {name!r}. {_advice(self)}")
            return object.__getattribute__(self, name)

        @property
        def __class__(self) -> type:
            # Functions such as control.feedback refuse an argument after `isinstance` alone, and
            # this attribute is all that `isinstance` reads. Any other caller gets the usual answer.
            if sys._getframe(1).f_globals.get("__package__") == control.__name__:
                _refuse(self)
            return type(self)
