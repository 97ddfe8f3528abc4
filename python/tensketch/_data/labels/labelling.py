"""What describes a tensor: the names of its modes and slices, its own name and attributes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._base.files import Archive
from ..._base.types import TEXT, Array, Shape
from .coordinates import Coordinate, coordinate_of
from .matching import find_labels, places_of, some_of

Attributes = dict[str, Any]

# These CF attributes describe the stored numbers. They do not hold for a model's values.
STORAGE_ATTRIBUTES = frozenset(
    {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
    | {"valid_min", "valid_max", "valid_range", "actual_range"}
)


def kept_attributes(attributes: Mapping[Any, Any] | None) -> Attributes | None:
    """A copy as a saved file gives it back, without the storage attributes."""
    if not attributes:
        return None
    kept = {k: v for k, v in attributes.items() if k not in STORAGE_ATTRIBUTES}
    return from_json(as_json(kept)) or None


def as_json(value: Any) -> Any:
    """NumPy's numbers and times keep their types. Any other kind of object becomes its text."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind not in "biufmM":
            return as_json(value.tolist())
        numbers = value.astype(np.int64 if value.dtype.kind in "mM" else value.dtype)
        exact = numbers.astype(np.float64) if value.dtype.kind == "f" else numbers
        return {"numpy": [exact.tolist(), value.dtype.newbyteorder("=").str[1:]]}
    if isinstance(value, Mapping):
        return {"dict": {str(key): as_json(item) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return list(map(as_json, value))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if value is None or type(value) in (bool, int, float) else str(value)


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(from_json, value))
    if not isinstance(value, dict):
        return value
    if "numpy" in value:
        return np.array(*value["numpy"])[()]
    return {key: from_json(item) for key, item in value["dict"].items()}


# Ends each label in a saved file. It is written as the byte 0xFF.
_END = "\udcff"


class TypedLabels(NamedTuple):
    """One mode's entry in `labels=`, where the texts are not just those of the typed values."""

    texts: Any
    values: Any  # an array, a pandas index or a Coordinate


class TableOrigin(NamedTuple):
    """How a table became a tensor, so that a later one is read alike. Columns go by titles."""

    value: str | None
    bins: dict[str, str]


class Labelling(NamedTuple):
    mode_names: tuple[str, ...] | None = None
    labels: tuple[Array | None, ...] | None = None
    # The labels in their first types, for the modes where those were not text.
    coordinates: tuple[Coordinate | None, ...] | None = None
    coordinate_attrs: tuple[Attributes | None, ...] | None = None
    # The fields above have an entry for each mode. Those below are of the whole tensor.
    table: TableOrigin | None = None
    name: str | None = None
    attrs: Attributes | None = None

    def with_attributes(
        self,
        name: Any,
        attrs: Mapping[Any, Any] | None,
        coordinate_attrs: Sequence[Mapping[Any, Any] | None] = (),
    ) -> "Labelling":
        """The attributes are copied, without those that describe how numbers are stored."""
        by_mode = tuple(map(kept_attributes, coordinate_attrs))
        return self._replace(
            name=None if name is None else str(name),
            attrs=kept_attributes(attrs),
            coordinate_attrs=by_mode if any(by_mode) else None,
        )

    def with_modes(self, sources: Sequence[tuple["Labelling", int] | None]) -> "Labelling":
        """Each mode is described as one mode of some labelling is, or not at all."""
        # The first four fields have an entry for each mode, and the rest describe the whole.
        rows = [
            [whole and whole[source[1]] for whole in source[0][:4]] if source else [None] * 4
            for source in sources
        ]
        names, *others = zip(*rows, strict=True) if rows else [()] * 4
        fields = [parts if any(p is not None for p in parts) else None for parts in others]
        return Labelling._make([None if None in names else names or None, *fields, *self[4:]])

    def transposed(self, axes: Sequence[int]) -> "Labelling":
        return self.with_modes([(self, axis) for axis in axes])

    def taken(self, rows: Sequence[Array | slice]) -> "Labelling":
        """Of some slices in each mode."""
        texts = self.labels and tuple(
            None if each is None else each[rows[mode]] for mode, each in enumerate(self.labels)
        )
        typed = self.coordinates and tuple(
            each and each.taken(rows[mode]) for mode, each in enumerate(self.coordinates)
        )
        return self._replace(labels=texts, coordinates=typed, table=None)

    def texts(self, mode: int) -> Array | None:
        return None if self.labels is None else self.labels[mode]

    def coordinate(self, mode: int) -> Coordinate | None:
        return None if self.coordinates is None else self.coordinates[mode]

    def attrs_of(self, mode: int) -> Attributes:
        """Those of a mode's coordinate."""
        return (self.coordinate_attrs[mode] if self.coordinate_attrs else None) or {}

    def saved(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The settings and the arrays of a file."""
        settings: dict[str, Any] = {"mode_names": self.mode_names, **_description(self)}
        arrays = {}
        for mode, texts in enumerate(self.labels or ()):
            if texts is not None:
                arrays[f"labels_{mode}"] = packed(texts)
            if (typed := self.coordinate(mode)) is not None:
                arrays[f"coordinate_{mode}"] = typed.values
                settings[f"coordinate_{mode}"] = typed.form, typed.detail
        return settings, arrays


def saved_labelling(archive: Archive, shape: Shape) -> Labelling:
    _, settings, arrays = archive
    names = [f"coordinate_{mode}" for mode in range(len(shape))]
    typed = [Coordinate(arrays[n], *settings[n]) if n in arrays else None for n in names]
    texts = [unpacked(arrays.get(f"labels_{mode}")) for mode in range(len(shape))]
    labelling = check_labelling(shape, settings["mode_names"], texts, typed)
    return _described(labelling, settings)


def _description(labelling: Labelling) -> dict[str, Any]:
    """All but the names of the modes and the labels, for JSON."""
    fields = {
        "table": labelling.table and tuple(labelling.table),
        "name": labelling.name,
        "attrs": as_json(labelling.attrs),
        "coordinate_attrs": as_json(labelling.coordinate_attrs),
    }
    return {field: value for field, value in fields.items() if value is not None}


def _described(labelling: Labelling, fields: Mapping[str, Any]) -> Labelling:
    table = fields.get("table")
    return labelling.with_attributes(
        fields.get("name"),
        from_json(fields.get("attrs")),
        from_json(fields.get("coordinate_attrs", [])),
    )._replace(table=TableOrigin(table[0], dict(table[1])) if table else None)


def labelling_as_state(labelling: Labelling) -> dict[str, Any]:
    """Plain data, for a pickle."""
    texts = labelling.labels and [None if t is None else t.tolist() for t in labelling.labels]
    typed = [each and tuple(each) for each in labelling.coordinates or ()]
    state = {"_labelling": (labelling.mode_names, texts), "_coordinates": typed}
    return state | {"_description": _description(labelling)}


def state_as_labelling(state: dict[str, Any], shape: Shape) -> Labelling:
    names, labels = state.get("_labelling", (None, None))
    typed = [each and Coordinate(*each) for each in state.get("_coordinates", ())]
    labelling = check_labelling(shape, names, labels, typed)
    return _described(labelling, state.get("_description", {"table": state.get("_table")}))


def check_labelling(
    shape: Shape,
    mode_names: Sequence[str] | None,
    labels: Sequence[Any] | None,
    coordinates: Sequence[Any] | None = None,
) -> Labelling:
    """`coordinates` has the labels in their first types, if `labels` has only their text."""
    for name, given in (("mode_names", mode_names), ("labels", labels)):
        if given is not None and (isinstance(given, str) or len(given) != len(shape)):
            raise ValueError(f"{name} must have an entry for each of the {len(shape)} modes")
    names = None if mode_names is None else tuple(map(str, mode_names))
    if labels is None or all(texts is None for texts in labels):
        return Labelling(names)
    pairs = [item if isinstance(item, TypedLabels) else (item, item) for item in labels]
    texts = tuple(_as_texts(pairs[mode][0], mode, side) for mode, side in enumerate(shape))
    typed = tuple(map(coordinate_of, coordinates or [values for _, values in pairs]))
    for mode, (side, coordinate) in enumerate(zip(shape, typed, strict=True)):
        if coordinate is not None and coordinate.values.shape != (side,):
            raise ValueError(f"mode {mode} has length {side}, but {coordinate.values.size} labels")
    return Labelling(names, texts, typed if any(typed) else None)


def matching_axes(
    wanted: Sequence[str | None] | None, given: Sequence[str] | None
) -> tuple[int, ...] | None:
    """The transposition that puts modes named `given` as in `wanted`, or None if none is needed.

    Names that only one side has say nothing, so those modes go by their positions.
    """
    if wanted is None or given is None or len(wanted) != len(given):
        return None
    places = {
        mode: given.index(name)
        for mode, name in enumerate(wanted)
        if name is not None and given.count(name) == wanted.count(name) == 1
    }
    if all(mode == place for mode, place in places.items()):
        return None
    others = [place for place in range(len(given)) if place not in places.values()]
    if len(others) > 1:
        raise ValueError(
            f"the modes {tuple(given)} cannot be matched with {tuple(wanted)}; "
            "rename them, or put them in the same order"
        )
    return tuple(places[mode] if mode in places else others[0] for mode in range(len(wanted)))


def packed(texts: Array) -> Array:
    """For a file: the UTF-8 of each label and then the byte 0xFF, which UTF-8 never has."""
    joined = _END.join([*texts.tolist(), ""])
    return np.frombuffer(joined.encode(errors="surrogateescape"), np.uint8)


def unpacked(saved: Array | None) -> Any:
    """Before format 3, files held arrays of text."""
    if saved is None or saved.dtype != np.uint8:
        return saved
    lengths = np.diff(np.flatnonzero(saved == 0xFF), prepend=-1) - 1
    width = int(lengths.max(initial=1))
    if width * len(lengths) <= 2 * len(saved) and saved.all():  # faster, where little is padding
        padded = np.zeros((len(lengths), width), np.uint8)
        padded[np.arange(width) < lengths[:, None]] = saved[saved != 0xFF]
        return padded.view(f"S{width}").ravel().astype(TEXT)
    return np.array(saved.tobytes().decode(errors="surrogateescape").split(_END)[:-1], TEXT)


def _text_array(labels: Any) -> Array:
    given = np.asarray(labels, None if hasattr(labels, "dtype") else object)
    if given.dtype.kind == "T" or given.ndim != 1:
        return given.astype(TEXT)
    texts = (given if given.dtype.kind in "OUS" else given.astype(str)).tolist()
    if set(map(type, texts)) != {str}:
        texts = [text.decode() if isinstance(text, bytes) else str(text) for text in texts]
    try:
        return np.array(texts, TEXT)
    except UnicodeError:  # a file's name may hold bytes that are no text
        return np.array([text.encode(errors="backslashreplace").decode() for text in texts], TEXT)


def _as_texts(labels: Any, mode: int, side: int) -> Array | None:
    if labels is None:
        return None
    texts = _text_array(labels)
    if texts.shape != (side,):
        raise ValueError(f"mode {mode} has length {side}, but {texts.size} labels")
    texts.flags.writeable = False
    return texts


def label_places(known: Labelling, wanted: Labelling, mode: int) -> Array | None:
    """Where each wanted label is among the known, or -1: by its text, or else by its value.

    A known label that is repeated names no one slice, so it is refused unless all are in place.
    """
    ours, theirs = known.texts(mode), wanted.texts(mode)
    if ours is None or theirs is None:
        return None
    places = find_labels(ours, theirs)
    have, want = known.coordinate(mode), wanted.coordinate(mode)
    if (places < 0).any() and have and want and have.is_comparable(want):
        order = np.argsort(have.values, kind="stable")
        near = order[np.searchsorted(have.values[order], want.values) % len(order)]
        places = np.where((places < 0) & (have.values[near] == want.values), near, places)
    if not np.array_equal(places, np.arange(len(ours))) and len(places_of(ours)) < len(ours):
        _refuse_repeats(ours[places[places >= 0]], Counter(ours.tolist()))
    return places


def _refuse_repeats(wanted: Array, counts: Counter[str]) -> None:
    if repeated := [text for text in dict.fromkeys(wanted.tolist()) if counts[text] > 1]:
        raise ValueError(
            f"several slices of one mode have the label {some_of(np.array(repeated, TEXT))}, so "
            "other data cannot be lined up by label; make the labels distinct, or pass all of "
            "them in the same order"
        )


def check_same_labels(model: Labelling, data: Labelling, but: int | None = None) -> None:
    """Two tables of the same shape may still number their labels differently."""
    for mode, (ours, theirs) in enumerate(zip(model.labels or (), data.labels or (), strict=False)):
        if mode != but and ours is not None and theirs is not None and (ours != theirs).any():
            differs = np.arange(len(ours)) != np.asarray(label_places(model, data, mode))
            if not differs[at := int(np.argmax(differs))]:
                continue
            raise ValueError(
                f"slice {at} of mode {mode} is {str(ours[at])!r} in the model, but "
                f"{str(theirs[at])!r} in the tensor; number the slices as `model.labels` does"
            )


class Labelled:
    _labelling = Labelling()

    @property
    def mode_names(self) -> tuple[str, ...] | None:
        """A name for each mode, or None."""
        return self._labelling.mode_names

    @property
    def labels(self) -> tuple[Array | None, ...] | None:
        """For each mode, an array of texts (StringDType) or None; or None if no mode has labels."""
        return self._labelling.labels

    @property
    def name(self) -> str | None:
        """The name of the variable that the data came from, or None."""
        return self._labelling.name

    @property
    def attrs(self) -> Attributes:
        """A copy of that variable's attributes, such as its units."""
        return kept_attributes(self._labelling.attrs) or {}


L = TypeVar("L", bound=Labelled)


def labelling_in(x: Labelled) -> Labelling:
    return x._labelling


def relabelled(x: L, labelling: Labelling) -> L:
    """Gives a tensor that has just been made a labelling that is known to fit it."""
    x._labelling = labelling
    return x
