"""Errors that begin with the name of the class that was called."""

from collections.abc import Callable
from functools import wraps
from inspect import getattr_static, isfunction
from typing import Any, TypeVar

from torch import nn

_Class = TypeVar("_Class", bound=type)


def named_errors(kind: _Class) -> _Class:
    """Have the constructor and the public methods of `kind` name it in a `ValueError` or
    `TypeError`, and not the base class or the inner layer that found the fault."""
    for name in dir(kind):
        method = getattr_static(kind, name)
        public = name in ("__init__", "forward") or not (name[0] == "_" or hasattr(nn.Module, name))
        if public and isfunction(method):
            setattr(kind, name, _naming(method))
    return kind


def _naming(method: Callable[..., Any]) -> Callable[..., Any]:
    def call(self: Any, *arguments: Any, **keywords: Any) -> Any:
        try:
            return method(self, *arguments, **keywords)
        except (ValueError, TypeError) as error:
            _name(error, type(self).__name__, method)
            raise

    # `torch.compile` counts its graphs by code object, so each method needs one of its own.
    call.__code__ = call.__code__.replace(co_name=method.__name__)
    return wraps(method)(call)


def _name(error: Exception, caller: str, method: Callable[..., Any]) -> None:
    if type(error) not in (ValueError, TypeError) or len(error.args) != 1:
        return
    message = str(vars(error).setdefault("unnamed", error.args[0]))
    if message.startswith(f"{method.__qualname__}()"):  # Python's own, about the arguments
        called = caller if method.__name__ == "__init__" else f"{caller}.{method.__name__}"
        error.args = (called + message.removeprefix(method.__qualname__),)
    else:
        error.args = (f"{caller}: {message}",)
