"""Errors that begin with the name of the class that was called."""

from collections.abc import Callable
from functools import wraps
from inspect import getattr_static, isfunction, signature
from typing import Any, TypeVar

import torch
from torch import nn

_Class = TypeVar("_Class", bound=type)


def named_errors(kind: _Class) -> _Class:
    """Have the constructor and the public methods of `kind` name it in a `ValueError` or
    `TypeError`, and not the base class or the inner layer that found the fault."""
    for name in dir(kind):
        method = getattr_static(kind, name)
        public = name in ("__init__", "forward") or not (name[0] == "_" or hasattr(nn.Module, name))
        if public and isfunction(method):
            setattr(kind, name, _naming(kind, name, method))
    return kind


def _naming(kind: type, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    title = f"{kind.__name__}.{name}"

    @wraps(method)
    def call(self: Any, *arguments: Any, **keywords: Any) -> Any:
        try:
            return method(self, *arguments, **keywords)
        except (ValueError, TypeError) as error:
            if not torch.compiler.is_dynamo_compiling():  # which cannot change a message
                _rename(error, type(self).__name__, method.__qualname__, title)
            raise

    call.__module__, call.__qualname__ = kind.__module__, title
    call.__signature__ = signature(method)  # type: ignore[attr-defined]
    # `torch.compile` counts its graphs by code object, so each method needs one of its own.
    call.__code__ = call.__code__.replace(co_name=title)  # type: ignore[attr-defined]
    return call


def _rename(error: Exception, caller: str, defined: str, title: str) -> None:
    if type(error) not in (ValueError, TypeError) or len(error.args) != 1:
        return
    message = str(vars(error).setdefault("unnamed", error.args[0]))
    if message.startswith(f"{defined}()"):  # Python's own, about the arguments
        error.args = (title.removesuffix(".__init__") + message.removeprefix(defined),)
    else:
        error.args = (f"{caller}: {message}",)
