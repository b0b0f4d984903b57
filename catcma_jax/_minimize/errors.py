"""Attaching the result so far to whatever error ends a search."""

import pickle
from collections.abc import Callable


class _Attributes(dict[str, object]):
    """The `__dict__` of an exception that has a result.

    An error is pickled when it leaves a worker process. A result that cannot be, because its space
    holds a lambda for instance, then becomes `None`, so that it does not hide the error.

    Attributes:
        name: The attribute that holds the result.
    """

    name: str

    def __reduce__(self) -> tuple[type, tuple[dict[str, object]]]:
        try:
            pickle.dumps(self[self.name])
        except Exception:  # pickle raises many kinds
            return dict, (self | {self.name: None},)
        return dict, (dict(self),)


def attach_result(error: BaseException, result_so_far: Callable[[], object]) -> None:
    """Set `error.result`, or `error.search_result` if the error has a `result` of its own.

    The result of a search inside the objective is replaced by that of the search around it.
    """
    try:
        result = result_so_far()
    except Exception as failure:  # it must not hide the error that ended the search
        result = None
        error.add_note(f"The result so far could not be made: {failure}")
    attributes = _Attributes(vars(error))
    attributes.name = getattr(vars(error), "name", "")
    if not attributes.name:
        attributes.name = "search_result" if hasattr(error, "result") else "result"
    attributes[attributes.name] = result
    error.__dict__ = attributes
