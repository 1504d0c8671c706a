"""scikit-learn estimators that fit a table's recipe."""

from __future__ import annotations

import logging
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, TypeVar

from mtl_mwgrad.checks import require_extra

require_extra("sklearn", "sklearn", "pandas", "pyarrow")

# ruff: noqa: E402
import numpy as np
import pandas as pd
import torch
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_array, check_consistent_length, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from mtl_mwgrad.checkpoints.specs import build, describe, needs_no_trust
from mtl_mwgrad.environment import variables
from mtl_mwgrad.pickled_names import PicklesByPublicName
from mtl_mwgrad.tables.datamodule import TableDataModule
from mtl_mwgrad.tables.reading.arrow import as_arrow, as_frame
from mtl_mwgrad.tables.reading.names import Header
from mtl_mwgrad.tables.recipes.table_recipe import TableRecipe
from mtl_mwgrad.training.hardware import embedding_on, own_devices
from mtl_mwgrad.training.lightning_internals import add_first_callback

Estimator = TypeVar("Estimator", bound="_RecipeEstimator")

#: Like `ignore`, these arguments of a table take a column out of its inputs.
_ROLES = ("split_column", "group_column", "weight_column")
#: The arguments of a Trainer that decide on its devices.
_PLACEMENT = ("accelerator", "devices", "strategy", "plugins")
#: Threads take turns, because torch's generator, the log levels and the warnings filters belong to the process.
_TURN = threading.RLock()


class _RecipeEstimator(PicklesByPublicName, MultiOutputMixin, BaseEstimator):
    """What both estimators share. Their docstrings describe the arguments."""

    def __init__(
        self,
        recipe: str = "auto",
        *,
        max_epochs: int | None = None,
        validation_fraction: float = 0.1,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
        data_arguments: dict[str, Any] | None = None,
        model_arguments: dict[str, Any] | None = None,
        trainer_arguments: dict[str, Any] | None = None,
    ) -> None:
        self.recipe = recipe
        self.max_epochs = max_epochs
        self.validation_fraction = validation_fraction
        self.random_state = random_state
        self.verbose = verbose
        self.data_arguments = data_arguments
        self.model_arguments = model_arguments
        self.trainer_arguments = trainer_arguments

    def fit(self: Estimator, X: Any, y: Any, sample_weight: Any = None) -> Estimator:
        """Train on the rows of `X`, of which some are held out for validation.

        Args:
            X: An array of numbers, or a table of pandas, Polars or Arrow.
            y: The labels, (rows,) or (rows, targets). NaN is a missing label.
            sample_weight: A weight for each row. A row of weight zero is left out.
        """
        with _TURN, _output(self.verbose):
            self._fit(X, y, sample_weight)
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        inputs = self._as_frame(X, reset=True)
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        labels = self._as_labels(y)
        check_consistent_length(inputs, labels)
        self._has_target_axis = labels.ndim == 2
        labels = _by_target(labels)
        weights = _as_weights(sample_weight, inputs)
        is_used = (weights > 0) & ~pd.isna(labels).all(1)
        if is_used.sum() < 3:
            raise ValueError(
                f"Fitting needs 3 rows with a label and a weight above zero; got n_samples={is_used.sum()}."
            )
        not_inputs = self._columns_with_roles(inputs)
        inputs = inputs[is_used].dropna(axis=1, how="all")

        prefix = _unused_prefix(inputs)
        kinds = {}
        added_columns = {}
        for place, (kind, cells) in enumerate(self._targets(labels[is_used])):
            kinds[f"{prefix}{place}"] = kind
            added_columns[f"{prefix}{place}"] = cells
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        arguments = self._table_arguments(list(inputs), not_inputs, seed)
        if sample_weight is not None:
            if arguments.get("weight_column") is not None:
                raise ValueError("Give either sample_weight, or a `weight_column` in data_arguments.")
            arguments["weight_column"] = f"{prefix}weight"
            added_columns[f"{prefix}weight"] = weights[is_used]
        table = pd.concat([inputs, pd.DataFrame(added_columns, index=inputs.index)], axis=1)
        with _seeded_only_by(seed):
            self._fit_table(TableDataModule(table, kinds, **arguments), seed)

    def _table_arguments(self, columns: list[str], not_inputs: list[str], seed: int) -> dict[str, Any]:
        arguments: dict[str, Any] = {"val_fraction": self.validation_fraction, "test_fraction": 0, "split_seed": seed}
        arguments |= self.data_arguments or {}
        # Naming the inputs keeps a column that looks like an identifier from being skipped.
        arguments.setdefault("inputs", [name for name in columns if name not in not_inputs])
        arguments["ignore"] = [name for name in not_inputs if name in columns and name not in arguments["inputs"]]
        return arguments

    def _fit_table(self, data: TableDataModule, seed: int) -> None:
        arguments: dict[str, Any] = {
            "devices": 1,
            "plugins": [LightningEnvironment()],  # inside a cluster's job too, this is a process by itself
            "logger": False,
            "enable_checkpointing": False,
            "enable_model_summary": False,
            "enable_progress_bar": bool(self.verbose),
            "num_sanity_val_steps": 0,
        }
        if self.max_epochs is not None:
            arguments["max_epochs"] = self.max_epochs
        arguments |= self.trainer_arguments or {}
        placement = {key: value for key, value in arguments.items() if key in _PLACEMENT}
        with embedding_on(*own_devices(Trainer(**deepcopy(placement), barebones=True))):
            recipe = TableRecipe(data, self.recipe)
            model = recipe.model(**self.model_arguments or {})
            trainer = recipe.trainer(**arguments)
        add_first_callback(trainer, _SeededDevice(seed))
        trainer.fit(model, data)
        model.trainer = None  # it holds the training rows
        model.zero_grad()
        # In float32, a row's prediction would depend in its last digits on the rows that it is predicted with.
        self.model_ = model.cpu().double().eval()
        self.recipe_ = recipe.name

    def _as_labels(self, y: Any) -> np.ndarray:
        raise NotImplementedError

    def _targets(self, labels: np.ndarray) -> list[tuple[str, np.ndarray]]:
        """Each target's kind and its column in the table, from `labels` (rows, targets)."""
        raise NotImplementedError

    def _columns_with_roles(self, inputs: pd.DataFrame) -> list[str]:
        """The columns to which `data_arguments` gives a role other than that of an input."""
        arguments = self.data_arguments or {}
        entries = list(arguments.get("ignore") or ())
        entries += [arguments[role] for role in _ROLES if arguments.get(role) is not None]
        header = Header(inputs.columns, "X")
        columns = []
        for entry in entries:
            columns += [inputs.columns[header.place(name)] for name in header.select(str(entry), "data_arguments")]
        return columns

    def _as_frame(self, X: Any, reset: bool) -> pd.DataFrame:
        """`X` with the names that its columns had in the fit. `reset` is true for the fit itself."""
        fitted_names = [] if reset else list(getattr(self, "feature_names_in_", ()))
        arrow = None if isinstance(X, pd.DataFrame) else as_arrow(X)
        if arrow is not None:
            indexes = [name for name in arrow.column_names if name.startswith("__index_level_")]
            X = as_frame(arrow.drop_columns([name for name in indexes if name not in fitted_names]))
        if isinstance(X, pd.DataFrame) and fitted_names and self.data_arguments:
            X = self._with_unused_columns(X, fitted_names)
        if isinstance(X, pd.DataFrame) and X.size:
            validate_data(self, X, reset=reset, skip_check_array=True)
        else:
            X = pd.DataFrame(validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan"))
        names = getattr(self, "feature_names_in_", [f"x{place}" for place in range(X.shape[1])])
        return X.set_axis(list(names), axis=1).reset_index(drop=True)

    def _with_unused_columns(self, X: pd.DataFrame, fitted_names: list[str]) -> pd.DataFrame:
        """A prediction may do without the columns that are no inputs, but scikit-learn's check would miss them."""
        unused = self._columns_with_roles(pd.DataFrame(columns=fitted_names))
        expected = [name for name in fitted_names if name in X or name not in unused]
        return X.reindex(columns=fitted_names) if list(X.columns) == expected else X

    def _per_target(self, X: Any, answer: Callable[[Any], Iterable[Any]]) -> list[np.ndarray]:
        """`answer` maps encoded rows to a tensor (B, ...) for each target."""
        check_is_fitted(self, "model_")
        with _TURN, _output(self.verbose):
            encoder: Any = self.model_.ensemble.encoder
            with embedding_on(self.model_.device):
                encoded = encoder.encode(self._as_frame(X, reset=False))
            return [part.cpu().numpy() for part in answer(encoded)]

    def _means(self, X: Any) -> list[np.ndarray]:
        return self._per_target(X, lambda rows: [prediction.mean for prediction in self.model_.predict(rows).values()])

    def _shaped_like_y(self, columns: list[np.ndarray]) -> np.ndarray:
        return np.stack(columns, 1) if self._has_target_axis else columns[0]

    def __getstate__(self) -> dict[str, Any]:
        """This package's objects among the `model_arguments` are pickled as specs, as a checkpoint holds them."""
        state = dict(super().__getstate__())
        specs = {name: describe(value) for name, value in (self.model_arguments or {}).items()}
        specs = {name: spec for name, spec in specs.items() if "mtl_mwgrad." in str(spec) and needs_no_trust(spec)}
        if specs:
            state["model_arguments"] = (self.model_arguments or {}) | specs
            state["described_arguments"] = list(specs)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name in state.pop("described_arguments", ()):
            state["model_arguments"][name] = build(state["model_arguments"][name])
        super().__setstate__(state)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class MWGraDRegressor(RegressorMixin, _RecipeEstimator):
    """Predicts one number or several from a table, with calibrated intervals.

    Args:
        recipe: noisy, smooth, shallow, plain or precise. With `auto`, a short trial on held-out rows decides.
        max_epochs: By default the recipe's.
        validation_fraction: The share of the rows that is held out to pick the best state and calibrate intervals.
        random_state: Seeds the networks and the choice of the validation rows.
        verbose: Show the progress of a fit, and the notes about the table. Warnings are always shown.
        data_arguments: Further arguments of `TableDataModule`, such as `columns` or `time_column`.
        model_arguments: Arguments of `MWGraDModule` that replace the recipe's, such as `num_particles`.
        trainer_arguments: Arguments of `Trainer` that replace the recipe's, such as `accelerator`.

    Attributes:
        model_: The fitted `MWGraDModule`.
        recipe_: The name of the recipe that was used.
    """

    def predict(self, X: Any) -> np.ndarray:
        """The predicted values: (rows,) or (rows, targets), as `y` was."""
        return self._shaped_like_y(self._means(X))

    def predict_interval(self, X: Any, coverage: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bounds that hold a label with the probability `coverage`, each shaped like `y`."""

        def bounds(rows: object) -> list[torch.Tensor]:
            return [torch.stack(tuple(pair), 1) for pair in self.model_.intervals(rows, coverage).values()]

        both = self._shaped_like_y(self._per_target(X, bounds))
        return both[..., 0], both[..., 1]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean R² of the targets, each over the rows that have its label."""
        predictions = _by_target(self.predict(X))
        weights = _as_weights(sample_weight, predictions)
        labels = _by_target(self._as_labels(y))
        scores = []
        for truth, predicted in zip(labels.T, predictions.T, strict=True):
            known = ~np.isnan(truth)
            if known.any():
                scores.append(r2_score(truth[known], predicted[known], sample_weight=weights[known]))
        return float(np.mean(scores))

    def _as_labels(self, y: Any) -> np.ndarray:
        return check_array(y, ensure_2d=False, dtype=np.float64, ensure_all_finite="allow-nan", input_name="y")

    def _targets(self, labels: np.ndarray) -> list[tuple[str, np.ndarray]]:
        return [("regression", column) for column in labels.T]


class MWGraDClassifier(ClassifierMixin, _RecipeEstimator):
    """Predicts the class of one target or of several from a table, with calibrated sets of classes.

    With several targets, `classes_`, `predict_proba` and `predict_set` are lists with an entry for each.

    Args:
        recipe: noisy, smooth, shallow, plain or precise. With `auto`, a short trial on held-out rows decides.
        max_epochs: By default the recipe's.
        validation_fraction: The share of the rows that is held out to pick the best state and calibrate intervals.
        random_state: Seeds the networks and the choice of the validation rows.
        verbose: Show the progress of a fit, and the notes about the table. Warnings are always shown.
        data_arguments: Further arguments of `TableDataModule`, such as `columns` or `time_column`.
        model_arguments: Arguments of `MWGraDModule` that replace the recipe's, such as `num_particles`.
        trainer_arguments: Arguments of `Trainer` that replace the recipe's, such as `accelerator`.

    Attributes:
        model_: The fitted `MWGraDModule`.
        recipe_: The name of the recipe that was used.
        classes_: The classes, sorted.
    """

    def predict(self, X: Any) -> np.ndarray:
        """The most probable classes: (rows,) or (rows, targets), as `y` was."""
        per_target = zip(self._means(X), self._classes, strict=True)
        return self._shaped_like_y([classes[probabilities.argmax(1)] for probabilities, classes in per_target])

    def predict_proba(self, X: Any) -> np.ndarray | list[np.ndarray]:
        """The probabilities (rows, classes), in the order of `classes_`."""
        return _one_or_all(self._means(X))

    def predict_set(self, X: Any, coverage: float = 0.9, per_class: bool = False) -> np.ndarray | list[np.ndarray]:
        """Whether each class is in each row's set: (rows, classes).

        A set holds the row's label with the probability `coverage`. With `per_class`, that is so for every class.
        """
        return _one_or_all(
            self._per_target(X, lambda rows: self.model_.intervals(rows, coverage, per_class=per_class).values())
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the labelled rows in which every label is predicted correctly."""
        predictions = _by_target(self.predict(X))
        labels = _by_target(self._as_labels(y))
        check_consistent_length(predictions, labels)
        is_missing = pd.isna(labels)
        is_right = (np.where(is_missing, predictions, labels) == predictions).all(1)
        return float(np.average(is_right, weights=_as_weights(sample_weight, labels) * ~is_missing.all(1)))

    def _as_labels(self, y: Any) -> np.ndarray:
        if isinstance(y, list | tuple):
            as_objects = np.array(y, dtype=object)
            if pd.isna(as_objects).any():
                y = as_objects  # among words, NumPy would turn NaN into the word "nan"
        if isinstance(y, pd.DataFrame | pd.Series):
            y = y.to_numpy()
        return check_array(y, ensure_2d=False, dtype=None, ensure_all_finite="allow-nan", input_name="y")

    def _targets(self, labels: np.ndarray) -> list[tuple[str, np.ndarray]]:
        targets = []
        self._classes = []
        for place, column in enumerate(labels.T):
            is_known = ~pd.isna(column)
            known = column[is_known]
            if column.dtype == object:
                known = pd.Series(known).infer_objects().to_numpy()
            check_classification_targets(known)
            classes, codes = np.unique(known, return_inverse=True)
            if len(classes) < 2:
                raise ValueError(f"Target {place} of y has {len(classes)} class, and needs at least two.")
            # The table gets the classes' places, so that no label can be mistaken for a missing one, such as "NA".
            cells = np.full(len(column), None, object)
            cells[is_known] = codes.astype(str)
            targets.append(("binary" if len(classes) == 2 else "classification", cells))
            self._classes.append(classes)
        self.classes_ = _one_or_all(self._classes)
        return targets

    def _shaped_like_y(self, columns: list[np.ndarray]) -> np.ndarray:
        are_alike = len({column.dtype for column in columns}) == 1  # or NumPy would turn numbers into text
        return super()._shaped_like_y(columns if are_alike else [column.astype(object) for column in columns])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


def _by_target(values: np.ndarray) -> np.ndarray:
    """From (rows,) or (rows, targets) to the latter."""
    return values.reshape(len(values), -1)


def _unused_prefix(inputs: pd.DataFrame) -> str:
    """For the names of the columns that a fit adds to the table."""
    prefix = "y"
    while any(name.strip().casefold().startswith(prefix) for name in inputs):
        prefix += "_"
    return prefix


def _one_or_all(per_target: list[np.ndarray]) -> np.ndarray | list[np.ndarray]:
    return per_target[0] if len(per_target) == 1 else per_target


def _as_weights(sample_weight: Any, rows: Any) -> np.ndarray:
    if sample_weight is None:
        return np.ones(len(rows))
    weights = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (len(rows),) or (weights < 0).any():
        raise ValueError(f"sample_weight must hold a number of at least 0 for each of the {len(rows)} rows.")
    return weights


@contextmanager
def _seeded_only_by(seed: int) -> Iterator[None]:
    """Seed the CPU's generator for a while, and hide `seed_everything`'s variables, by which the loaders shuffle."""
    with variables(PL_GLOBAL_SEED=None, PL_SEED_WORKERS=None), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


class _SeededDevice(Callback):
    """Seeds the fit's GPU once Lightning has started it, and restores its generator afterwards."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_fit_start(self, trainer: Trainer, model: LightningModule) -> None:
        device = trainer.strategy.root_device
        if device.type != "cpu":
            self.before = torch.get_device_module(device).get_rng_state(device)
            torch.get_device_module(device).manual_seed(self.seed)

    def on_fit_end(self, trainer: Trainer, model: LightningModule) -> None:
        device = trainer.strategy.root_device
        if device.type != "cpu":
            torch.get_device_module(device).set_rng_state(self.before, device)


@contextmanager
def _output(verbose: bool) -> Iterator[None]:
    """Show this package's warnings, and if `verbose` its notes too. Lightning's tips are never shown."""
    ours = logging.getLogger("mtl_mwgrad")
    handler = logging.StreamHandler()
    levels = {ours: logging.INFO if verbose else max(ours.getEffectiveLevel(), logging.WARNING)}
    levels |= {logging.getLogger(name): logging.ERROR for name in ("lightning.pytorch", "lightning.fabric")}
    before = {logger: logger.level for logger in levels}
    if verbose and not ours.hasHandlers():
        ours.addHandler(handler)
    try:
        for logger, level in levels.items():
            logger.setLevel(level)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=PossibleUserWarning)
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        ours.removeHandler(handler)
        for logger, level in before.items():
            logger.setLevel(level)
