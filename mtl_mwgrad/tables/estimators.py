"""scikit-learn estimators that fit a table's recipe."""

from __future__ import annotations

import logging
import threading
import warnings
from collections.abc import Iterator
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
from lightning.pytorch import Callback, Trainer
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

#: Beside `ignore`, the arguments `split_column` and so on take a column out of the inputs.
_ROLES = ("split", "group", "weight")
#: Threads take turns: torch's generator, the loggers' levels and the warnings filters belong to the whole process.
_TURN = threading.RLock()


class _RecipeEstimator(PicklesByPublicName, MultiOutputMixin, BaseEstimator):
    """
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
        self.recipe, self.max_epochs, self.validation_fraction = recipe, max_epochs, validation_fraction
        self.random_state, self.verbose = random_state, verbose
        self.data_arguments, self.model_arguments = data_arguments, model_arguments
        self.trainer_arguments = trainer_arguments

    def fit(self: Estimator, X: Any, y: Any, sample_weight: Any = None) -> Estimator:
        """`X` is an array of numbers or a table. `y` is (rows,) or (rows, targets); NaN is a missing label."""
        with _TURN, _output(self.verbose):
            self._fit(X, y, sample_weight)
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        inputs = self._as_frame(X, reset=True)
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        labels = self._as_labels(y)
        check_consistent_length(inputs, labels)
        self._has_target_axis, labels = labels.ndim == 2, labels.reshape(len(labels), -1)
        weights = _as_weights(sample_weight, inputs)
        is_used = (weights > 0) & ~pd.isna(labels).all(1)
        if is_used.sum() < 3:
            raise ValueError(
                f"Fitting needs 3 rows with a label and a weight above zero; got n_samples={is_used.sum()}."
            )
        aside = self._columns_with_roles(inputs)
        inputs = inputs[is_used].dropna(axis=1, how="all")

        prefix = "y"  # of the columns that are added here
        while any(name.strip().casefold().startswith(prefix) for name in inputs):
            prefix += "_"
        targets = {f"{prefix}{place}": target for place, target in enumerate(self._targets(labels[is_used]))}
        added = {name: column for name, (_, column) in targets.items()}
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        arguments: dict[str, Any] = {"val_fraction": self.validation_fraction, "test_fraction": 0, "split_seed": seed}
        arguments |= self.data_arguments or {}
        # Naming the inputs keeps a column that looks like an identifier from being skipped.
        arguments.setdefault("inputs", [name for name in inputs if name not in aside])
        arguments["ignore"] = [name for name in aside if name in inputs and name not in arguments["inputs"]]
        if sample_weight is not None:
            if arguments.get("weight_column") is not None:
                raise ValueError("Give either sample_weight, or a `weight_column` in data_arguments.")
            arguments["weight_column"], added[f"{prefix}weight"] = f"{prefix}weight", weights[is_used]
        table = pd.concat([inputs, pd.DataFrame(added, index=inputs.index)], axis=1)
        with _seeded_only_by(seed):
            data = TableDataModule(table, {name: kind for name, (kind, _) in targets.items()}, **arguments)
            self._fit_table(data, seed)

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
        placement = {
            key: arguments[key] for key in arguments.keys() & {"accelerator", "devices", "strategy", "plugins"}
        }
        with embedding_on(*own_devices(Trainer(**deepcopy(placement), barebones=True))):
            recipe = TableRecipe(data, self.recipe)
            model, trainer = recipe.model(**self.model_arguments or {}), recipe.trainer(**arguments)
        add_first_callback(trainer, _SeededDevice(seed))
        trainer.fit(model, data)
        model.trainer = None  # it holds the training rows
        model.zero_grad()
        # In float32, a row's prediction would depend in its last digits on the rows that it is predicted with.
        self.model_, self.recipe_ = model.cpu().double().eval(), recipe.name

    def _as_labels(self, y: Any) -> np.ndarray:
        raise NotImplementedError

    def _targets(self, labels: np.ndarray) -> list[tuple[str, np.ndarray]]:
        """Each target's kind and its column in the table, from `labels` (rows, targets)."""
        raise NotImplementedError

    def _columns_with_roles(self, inputs: pd.DataFrame) -> list[str]:
        """Those that `data_arguments` gives a role other than that of an input."""
        arguments, header = self.data_arguments or {}, Header(inputs.columns, "X")
        entries = [*(arguments.get("ignore") or ()), *(arguments.get(f"{role}_column") for role in _ROLES)]
        names = (name for entry in entries if entry is not None for name in header.select(str(entry), "data_arguments"))
        return [inputs.columns[header.place(name)] for name in names]

    def _as_frame(self, X: Any, reset: bool) -> pd.DataFrame:
        """With the names that the columns had in the fit. A prediction may do without those that are no inputs."""
        if not isinstance(X, pd.DataFrame) and (arrow := as_arrow(X)) is not None:
            fitted_on = () if reset else getattr(self, "feature_names_in_", ())
            indexes = [name for name in arrow.column_names if name.startswith("__index_level_")]
            X = as_frame(arrow.drop_columns([name for name in indexes if name not in fitted_on]))
        if isinstance(X, pd.DataFrame) and not reset and self.data_arguments and hasattr(self, "feature_names_in_"):
            names = list(self.feature_names_in_)
            unused = self._columns_with_roles(pd.DataFrame(columns=names))
            if list(X.columns) == [name for name in names if name in X or name not in unused]:
                X = X.reindex(columns=names)
        if isinstance(X, pd.DataFrame) and X.size:
            validate_data(self, X, reset=reset, skip_check_array=True)
        else:
            X = pd.DataFrame(validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan"))
        names = getattr(self, "feature_names_in_", [f"x{place}" for place in range(X.shape[1])])
        return X.set_axis(list(names), axis=1).reset_index(drop=True)

    def _per_target(self, X: Any, answer: Any) -> list[np.ndarray]:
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
    __doc__ = f"Predicts one number or several, with calibrated intervals.\n{_RecipeEstimator.__doc__}"

    def predict(self, X: Any) -> np.ndarray:
        """(rows,) or (rows, targets), as `y` was."""
        return self._shaped_like_y(self._means(X))

    def predict_interval(self, X: Any, coverage: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bounds, each shaped like `predict`'s output."""
        bounds = self._per_target(
            X, lambda rows: [torch.stack(pair, 1) for pair in self.model_.intervals(rows, coverage).values()]
        )
        both = self._shaped_like_y(bounds)
        return both[..., 0], both[..., 1]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean R² of the targets, each over the rows that have its label."""
        predictions = self.predict(X)
        weights, labels = _as_weights(sample_weight, predictions), self._as_labels(y)
        columns = zip(labels.reshape(len(labels), -1).T, predictions.reshape(len(weights), -1).T, strict=True)
        scores = [
            r2_score(truth[known], predicted[known], sample_weight=weights[known])
            for truth, predicted in columns
            if (known := ~np.isnan(truth)).any()
        ]
        return float(np.mean(scores))

    def _as_labels(self, y: Any) -> np.ndarray:
        return check_array(y, ensure_2d=False, dtype=np.float64, ensure_all_finite="allow-nan", input_name="y")

    def _targets(self, labels: np.ndarray) -> list[tuple[str, np.ndarray]]:
        return [("regression", column) for column in labels.T]


class MWGraDClassifier(ClassifierMixin, _RecipeEstimator):
    __doc__ = f"""Predicts the class of one target or of several, with calibrated sets of classes.

    With several targets, `classes_`, `predict_proba` and `predict_set` are lists with an entry for each.
    {_RecipeEstimator.__doc__}"""

    def predict(self, X: Any) -> np.ndarray:
        """(rows,) or (rows, targets), as `y` was."""
        probabilities = self._means(X)
        return self._shaped_like_y([c[p.argmax(1)] for c, p in zip(self._classes, probabilities, strict=True)])

    def predict_proba(self, X: Any) -> np.ndarray | list[np.ndarray]:
        """(rows, classes), in the order of `classes_`."""
        return _one_or_all(self._means(X))

    def predict_set(self, X: Any, coverage: float = 0.9, per_class: bool = False) -> np.ndarray | list[np.ndarray]:
        """(rows, classes): whether each class is in the row's set. `per_class` gives every class that coverage."""
        return _one_or_all(
            self._per_target(X, lambda rows: self.model_.intervals(rows, coverage, per_class=per_class).values())
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the labelled rows in which every label is predicted correctly."""
        predictions, labels = self.predict(X), self._as_labels(y)
        check_consistent_length(predictions, labels)
        predictions, labels = predictions.reshape(len(labels), -1), labels.reshape(len(labels), -1)
        is_missing = pd.isna(labels)
        is_right = (np.where(is_missing, predictions, labels) == predictions).all(1)
        return float(np.average(is_right, weights=_as_weights(sample_weight, labels) * ~is_missing.all(1)))

    def _as_labels(self, y: Any) -> np.ndarray:
        if isinstance(y, list | tuple) and pd.isna(as_objects := np.array(y, dtype=object)).any():
            y = as_objects  # among words, NumPy would turn NaN into the word "nan"
        if isinstance(y, pd.DataFrame | pd.Series):
            y = y.to_numpy()
        return check_array(y, ensure_2d=False, dtype=None, ensure_all_finite="allow-nan", input_name="y")

    def _targets(self, labels: np.ndarray) -> list[tuple[str, np.ndarray]]:
        targets, self._classes = [], []
        for place, column in enumerate(labels.T):
            is_known = ~pd.isna(column)
            known = (
                pd.Series(column[is_known]).infer_objects().to_numpy() if column.dtype == object else column[is_known]
            )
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
    """Hides what `seed_everything` left in the environment, which the loaders would shuffle by."""
    with variables(PL_GLOBAL_SEED=None, PL_SEED_WORKERS=None), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


class _SeededDevice(Callback):
    """Does the same for the fit's GPU once Lightning has started it, and for no other."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_fit_start(self, trainer: Trainer, model: Any) -> None:
        if (device := trainer.strategy.root_device).type != "cpu":
            self.before = torch.get_device_module(device).get_rng_state(device)
            torch.get_device_module(device).manual_seed(self.seed)

    def on_fit_end(self, trainer: Trainer, model: Any) -> None:
        if (device := trainer.strategy.root_device).type != "cpu":
            torch.get_device_module(device).set_rng_state(self.before, device)


@contextmanager
def _output(verbose: bool) -> Iterator[None]:
    """Show this package's warnings, and if `verbose` its notes too. Lightning's tips are never shown."""
    ours, handler = logging.getLogger("mtl_mwgrad"), logging.StreamHandler()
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
