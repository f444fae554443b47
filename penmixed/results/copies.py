"""Tables that are built once, and handed out as copies so that results stay immutable."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

Method = TypeVar("Method", bound=Callable[..., Any])


def built_once(method: Method) -> Method:
    """For a method that returns a pandas object, or a dict of them."""

    @wraps(method)
    def copy(self: Any, *args: Any, **options: Any) -> Any:
        store, key = vars(self).setdefault("_built", {}), (method.__name__, *args, *options.items())
        if key not in store or getattr(store[key], "changed", False):
            store[key] = method(self, *args, **options)
        if isinstance(value := store[key], CopyOnRead):
            return value
        return {k: v.copy() for k, v in value.items()} if isinstance(value, dict) else value.copy()

    return copy  # type: ignore[return-value]


class CopyOnRead(dict):
    """A dict with too many entries to copy on each read. It is shared until someone changes it."""

    changed = False

    def __getitem__(self, key: Any) -> Any:
        value = super().__getitem__(key)
        return value if self.changed else value.copy()

    def __iter__(self) -> Any:  # keeps dict(self) from taking the shortcut past __getitem__
        return super().__iter__()

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.copy(),)

    def copy(self) -> dict[Any, Any]:
        return {key: self[key] for key in self}

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def items(self) -> Any:
        return self.copy().items()

    def values(self) -> Any:
        return self.copy().values()


def _changing(name: str) -> Callable[..., Any]:
    def change(self: CopyOnRead, *args: Any, **options: Any) -> Any:
        self.changed = True
        return getattr(dict, name)(self, *args, **options)

    return change


for _name in "__setitem__ __delitem__ __ior__ clear pop popitem setdefault update".split():  # noqa: SIM905
    setattr(CopyOnRead, _name, _changing(_name))
