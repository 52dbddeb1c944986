"""The Spark Params, made from the options that `Settings` declares."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from pyspark.ml.param import Param, Params
from pyspark.ml.param.shared import (
    HasFeaturesCol,
    HasLabelCol,
    HasPredictionCol,
    HasProbabilityCol,
    HasRawPredictionCol,
    HasSeed,
    HasThresholds,
    HasWeightCol,
)

from pyspark_dslda._settings.option import Option
from pyspark_dslda._settings.settings import OPTIONS, Settings, keyword_signature
from pyspark_dslda._summary.fitted_model import checked_thresholds

_Self = TypeVar("_Self", bound="FitParams")
_Class = TypeVar("_Class", bound=type)
_Estimator = TypeVar("_Estimator", bound=type["ByKeyword"])

TUNING = [name for name, option in OPTIONS.items() if option.scope == "tuning"]
SHARED = [name for name in OPTIONS if name not in (*TUNING, "tune", "timeCol")]
_OUTPUTS = ("rawPrediction", "probability", "prediction", "discriminant", "contribution")


def with_params(
    names: Iterable[str], options: Mapping[str, Option] = OPTIONS
) -> Callable[[_Class], _Class]:
    """Gives a class a Param and a getter for each of these options."""

    def add(kind: _Class) -> _Class:
        for name in names:
            option = options[name]
            setattr(kind, name, Param(Params._dummy(), name, option.help, option.convert))
            _add_method(kind, "get", name, lambda name: lambda self: self._optional(name))
        return kind

    return add


def with_setters(names: Iterable[str]) -> Callable[[_Class], _Class]:
    def add(kind: _Class) -> _Class:
        for name in names:
            _add_method(
                kind, "set", name, lambda name: lambda self, value: self._set(**{name: value})
            )
        return kind

    return add


def _add_method(kind: type, verb: str, name: str, make: Callable[[str], Any]) -> None:
    method = make(name)
    method.__name__ = method.__qualname__ = verb + name[0].upper() + name[1:]
    method.__doc__ = f"{verb.capitalize()}s the value of :py:attr:`{name}`."
    if method.__name__ not in vars(kind):
        setattr(kind, method.__name__, method)


class FitParams(HasThresholds, HasWeightCol):
    """A Param with no default reads as None until it is set, and setting it to None unsets it."""

    def __init__(self) -> None:
        super().__init__()
        defaults = {name: each.default for name, each in OPTIONS.items() if self.hasParam(name)}
        self._setDefault(**{name: v for name, v in defaults.items() if v is not None})

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def _set(self: _Self, **values: Any) -> _Self:
        # Spark would keep a None, and then fail to load what it saved.
        for name in [name for name, value in values.items() if value is None]:
            del values[name]
            self.clear(self.getParam(name))
        return super()._set(**values)

    def _optional(self, name: str) -> Any:
        return self.getOrDefault(name) if self.isDefined(name) else None

    def getWeightCol(self) -> str | None:  # type: ignore[override]
        return self._optional("weightCol")

    def getThresholds(self) -> list[float] | None:  # type: ignore[override]
        return self._optional("thresholds")


class ByKeyword(FitParams):
    def __init__(self, **values: Any) -> None:
        super().__init__()
        self.setParams(**values)

    def setParams(self: _Self, **values: Any) -> _Self:
        """Set any of the constructor's Params."""
        if unknown := [name for name in values if not self.hasParam(name)]:
            raise TypeError(f"There is no Param {unknown[0]!r}. explainParams() lists them.")
        return self._set(**values)


def keyword_constructor(kind: _Estimator) -> _Estimator:
    """Gives an estimator a constructor that takes each of its Params by keyword."""
    example = kind()

    def __init__(self: ByKeyword, **values: Any) -> None:
        ByKeyword.__init__(self, **values)

    defaults = {param.name: example._optional(param.name) for param in example.params}
    __init__.__signature__ = keyword_signature(defaults)  # type: ignore[attr-defined]
    kind.__init__ = __init__  # type: ignore[method-assign]
    return kind


@with_params(SHARED)
@with_setters(["handleInvalid", "discriminantCol", "contributionCol"])
class SparseLDAParams(
    HasProbabilityCol,
    FitParams,
    HasRawPredictionCol,
    HasLabelCol,
    HasFeaturesCol,
    HasPredictionCol,
    HasSeed,
):
    def _check_outputs(self) -> None:
        OPTIONS["handleInvalid"].checked("handleInvalid", self.getHandleInvalid())
        checked_thresholds(self.getThresholds())
        taken: dict[str, str] = {}
        for output in (f"{each}Col" for each in _OUTPUTS):
            name = self._optional(output)
            if name and (other := taken.setdefault(name.lower(), output)) != output:
                raise ValueError(f"{other} and {output} are both {name!r}. Give each its own name.")

    def _settings(self) -> Settings:
        """It checks the value of every Param."""
        self._check_outputs()
        values = {name: self._optional(name) for name in OPTIONS if self.hasParam(name)}
        return Settings(**values, tune=self.hasParam("numFolds"))
