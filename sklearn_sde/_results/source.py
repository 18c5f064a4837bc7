"""The data of a reconstruction: parsed, fitted if need be, and ready to be filled.

A Dataset is taken apart into *variables*, which are filled separately. Any other container is a
single variable with the name None.
"""

from collections.abc import Callable, Hashable, Mapping
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._dask import LazyFilling
from .._data.record import NothingObserved
from .._estimators.base import set_features
from .._estimators.fill_workflow import Filler
from .._estimators.imputer import GaussianFieldImputer, prepare_new_data
from .._filling.filling import Filling
from .._impute.pipeline import Imputation
from .._io.containers.adapter import Content
from .._io.containers.xarray_datasets import DatasetLayout
from .._io.data_warnings import warn_of_blind_spots, warn_of_unknown_labels
from .._io.dispatch import adapt, is_dataset
from .._io.reading import ParsedInput
from .._io.rows.insertion import plan_insertion
from .._utils.runtime import warn
from .._utils.validation import is_flag, is_instance, require


@dataclass(frozen=True)
class Arguments:
    """What the user gave. The imputer is private to the reconstruction, and may be fitted."""

    imputer: GaussianFieldImputer
    data: Any
    errors: Any
    times: Any
    insert: bool | None

    @classmethod
    def copied(
        cls, imputer: GaussianFieldImputer, data: Any, errors: Any, times: Any, insert: bool | None
    ) -> "Arguments":
        """Check the arguments, and copy what the user might change later."""
        require(insert is None or is_flag(insert), "insert", insert, "None, True or False")
        expected = "None or False where times= is given"
        require(not insert or times is None, "insert", insert, expected)
        # A new fit and new parameters replace attributes, and leave their old values alone.
        snapshot = object.__new__(type(imputer))
        snapshot.__dict__ = dict(vars(imputer))
        return cls(
            snapshot, _copy_container(data), _copy_container(errors), _copy_container(times), insert
        )


class Variable:
    """One container that is filled with one model.

    If the imputer is not fitted and no `model` is given, one is fitted to the data.
    """

    def __init__(self, arguments: Arguments, model: Imputation | None = None) -> None:
        imputer, data = arguments.imputer, arguments.data
        options: dict[str, Any] = {"returns_container": True, "insert": arguments.insert}
        if imputer.__sklearn_is_fitted__():
            filler, model, parsed = prepare_new_data(
                imputer, data, arguments.errors, arguments.times, **options
            )
        else:
            filler = Filler(imputer)
            source = adapt(data, replace(filler.options, **options), "data")
            parsed = ParsedInput(source, arguments.errors, arguments.times)
        self._filler = filler
        self.parsed = parsed

        insertion = plan_insertion(parsed.source, parsed.series)  # of rows for absent timestamps
        self.filling: Filling | LazyFilling
        if parsed.is_lazy:
            expected = "None for Dask data; load the data first"
            require(arguments.errors is None, "errors", "given", expected)
            self.filling = LazyFilling(filler, parsed, insertion, model)
            self.model: Imputation = self.filling.model
            return

        is_new_fit = model is None
        self.model = filler.fit(parsed) if model is None else model
        # Columns of integer codes, such as status flags, cannot be interpolated.
        codes = filler.codes(self.model, parsed.values, parsed.source.holds_codes)
        self.filling = filler.prepare(self.model, parsed, codes, insertion)
        if is_new_fit:
            values = [record.values for record in parsed.records]
            targets = list(self.filling.targets)
            warn_of_blind_spots(parsed.series, values, targets, inserted=insertion is not None)

    def container(self, values: Any, content: Content) -> Any:
        """Return a result in the user's container; see `Adapter.rebuild`."""
        return self.parsed.source.rebuild(values, self.filling.insertion, content)

    def fitted_imputer(self) -> GaussianFieldImputer:
        """Return an imputer that holds this variable's model."""
        if self._filler.params.__sklearn_is_fitted__():
            return self._filler.params
        imputer = copy(self._filler.params)
        schema = self.parsed.schema()
        if isinstance(self.filling, LazyFilling) and self.filling.sample.is_tile:
            schema = replace(schema, row_shape=self.filling.sample.values.shape[1:], axes=())
        set_features(imputer, self.parsed, schema.row_shape)
        imputer._set_fitted(self._filler, self.model, self.parsed, schema)
        return imputer


class Source:
    """All the variables of the user's data. `models` are those from an earlier `Source`, if any."""

    def __init__(
        self, arguments: Arguments, models: Mapping[Hashable, Imputation] | None = None
    ) -> None:
        self.layout: DatasetLayout | None = None
        if not is_dataset(arguments.data):
            self.variables: dict[Hashable, Variable] = {
                None: Variable(arguments, models[None] if models else None)
            }
            return

        _check_dataset_arguments(arguments)
        self.layout = DatasetLayout(arguments.data, Filler(arguments.imputer).options)
        self.variables = {}
        for name, array in self.layout.variables.items():
            errors = arguments.errors
            if isinstance(errors, Mapping):  # which a Dataset is, too
                errors = errors.get(name)
            imputer = _imputer_for_variable(arguments.imputer, name)
            own_arguments = replace(arguments, imputer=imputer, data=array, errors=errors)
            try:
                self.variables[name] = Variable(own_arguments, models.get(name) if models else None)
            except NothingObserved:
                warn(f"Variable {name!r} has no observed values, so its gaps stay NaN. Drop it.")
        expected = "a Dataset with a numeric variable along time"
        require(bool(self.variables), "data", list(arguments.data.data_vars), expected)

    def assemble(self, arrays: Mapping[Hashable, Any], content: Content) -> Any:
        """Put an array for each variable into the user's container."""
        containers = {
            name: variable.container(arrays[name], content)
            for name, variable in self.variables.items()
        }
        if self.layout is None:
            return containers[None]
        return self.layout.assemble(containers, content)

    def map(self, function: Callable[[Filling | LazyFilling], Any], content: Content) -> Any:
        """Compute an array for each variable, and return all in the user's container."""
        arrays = {name: function(variable.filling) for name, variable in self.variables.items()}
        return self.assemble(arrays, content)

    def in_memory(self, method: str) -> dict[Hashable, Filling]:
        """Return each variable's filling, or raise if the named method is called on Dask data."""
        fillings = {}
        for name, variable in self.variables.items():
            if isinstance(variable.filling, LazyFilling):
                raise ValueError(
                    f"{method} needs the whole record at once, but Dask data are filled lazily, "
                    "block by block. Use filled, std and is_filled, or pass data.compute()."
                )
            fillings[name] = variable.filling
        return fillings


def _copy_container(data: Any) -> Any:
    """Copy a container that can be changed in place. Lazy data are not loaded."""
    if isinstance(data, np.ndarray):
        return data.copy()
    if is_instance(data, "pandas", "DataFrame", "Series"):
        return data.copy()
    if is_instance(data, "xarray", "DataArray", "Dataset"):
        return data.copy(deep=True)
    if is_instance(data, "polars", "DataFrame", "Series"):
        return data.clone()
    return deepcopy(data) if isinstance(data, list | dict) else data


def _check_dataset_arguments(arguments: Arguments) -> None:
    imputer = arguments.imputer
    if imputer.__sklearn_is_fitted__():
        raise ValueError(
            "X is a Dataset, but a fitted imputer has the model of one variable. Pass that "
            "variable, or call the function reconstruct on the Dataset."
        )
    expected = "None for a Dataset; pass data.to_dataframe()"
    require(imputer.covariates is None, "covariates", imputer.covariates, expected)
    for parameter, value in imputer.get_params(deep=False).items():
        if isinstance(value, Mapping):
            warn_of_unknown_labels(parameter, value, arguments.data.data_vars)


def _imputer_for_variable(imputer: GaussianFieldImputer, name: Hashable) -> GaussianFieldImputer:
    """Return a copy of the imputer for one variable of a Dataset.

    Each parameter that is a mapping is replaced by its entry for `name`, or else by its default.
    """
    defaults = GaussianFieldImputer().get_params()
    variable_params = {
        parameter: value.get(name, defaults[parameter])
        for parameter, value in imputer.get_params(deep=False).items()
        if isinstance(value, Mapping)
    }
    return copy(imputer).set_params(**variable_params)
