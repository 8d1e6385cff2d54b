"""From a sweep's description to its cells. Nothing is simulated here."""

import dataclasses
import difflib
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cgt_jax import encoders
from cgt_jax.adaptive.protocol import check_strategy
from cgt_jax.assays.base import Assay
from cgt_jax.base import checks
from cgt_jax.base.errors import UsageError
from cgt_jax.bp.family.decoder import FamilyBP
from cgt_jax.decoders.catalogue import name_of
from cgt_jax.decoders.default import Corrected
from cgt_jax.encoders.random import DEFAULT_WEIGHT, checked_sizes
from cgt_jax.experiments import schema
from cgt_jax.experiments.catalogue import DESIGNS, Binder, Labels, keys_of, label, look_up
from cgt_jax.experiments.cell import RANDOM_ENCODERS, Cell, NonAdaptive, default_chunk_size, naming
from cgt_jax.experiments.files import with_sizes
from cgt_jax.experiments.fingerprint import fingerprint
from cgt_jax.experiments.importance import Tilt
from cgt_jax.experiments.schema import parse
from cgt_jax.experiments.tally import Stop
from cgt_jax.models.base import Model, population_size
from cgt_jax.models.catalogue import PRIORS
from cgt_jax.models.combinatorial import CombinatorialModel
from cgt_jax.models.groups import Community
from cgt_jax.models.independent import IndependentModel
from cgt_jax.models.overlapping import one_kind
from cgt_jax.models.probabilistic import ProbabilisticModel

_SECTIONS = ("population", "model", "noise", "strategy")
Point = dict[str, Any]


def parsed(spec: Mapping[str, Any]) -> schema.Top:
    return parse(schema.Top, with_sizes(_plain(dict(spec)), Path()))


def stop_of(top: schema.Top) -> Stop:
    return Stop(top.trials, top.errors, top.interval_width, top.failures, top.relative_width)


def expand(spec: Mapping[str, Any]) -> tuple[list[Cell], Stop]:
    top = parsed(spec)
    return cells_of(top), stop_of(top)


def with_setting(top: schema.Top, key: str, value: int) -> schema.Top:
    """With the key that is solved for, in the strategies of one round; or else in all."""
    tables = _tables("strategy", top.strategy)
    chosen = [table for table in tables if "design" in table] or tables
    if any(key in table for table in chosen):
        raise UsageError(f"[solve] finds {key}, so leave that out of [strategy]")
    return top.model_copy(
        update={"strategy": [x | {key: value} if x in chosen else x for x in tables]}
    )


def cells_of(top: schema.Top) -> list[Cell]:
    tables = {name: _tables(name, getattr(top, name)) for name in _SECTIONS}
    labels = Labels(
        value for section in tables.values() for table in section for value in table.values()
    )
    lengths = _zipped_lengths(top.zip, tables)
    first = _at(tables, top.zip, [0] * len(lengths))
    count = math.prod([*lengths, *(sum(map(_grid_size, section)) for section in first.values())])
    if count > schema.MAX_CELLS:
        raise UsageError(f"the grid has {count:,} cells, and the limit is {schema.MAX_CELLS:,}")
    cells: dict[Any, Cell] = {}
    for places in itertools.product(*map(range, lengths)):
        cells = cells | _cells(top, _at(tables, top.zip, places), labels)
    return [*cells.values()]


def _zipped_lengths(groups: list[list[str]], tables: dict[str, list[Point]]) -> list[int]:
    every = [table for section in tables.values() for table in section]
    if twice := [x for x, n in Counter(itertools.chain(*groups)).items() if n > 1]:
        raise UsageError(f"zip names {twice[0]!r} twice")
    lengths = []
    for group in groups:
        found = {x: {len(t[x]) for t in every if isinstance(t.get(x), list)} for x in group}
        if absent := [name for name, sizes in found.items() if not sizes]:
            raise UsageError(f"zip names {absent[0]!r}, but no table has a list for that key")
        if len(sizes := set[int]().union(*found.values())) != 1:
            listed = ", ".join(f"{name} has {sorted(x)}" for name, x in found.items())
            raise UsageError(f"the lists of a zip must be equally long, but {listed}")
        lengths.append(sizes.pop())
    return lengths


def _at(
    tables: dict[str, list[Point]], groups: list[list[str]], places: Sequence[int]
) -> dict[str, list[Point]]:
    """The tables at one place on each zipped axis."""
    place = {name: k for group, k in zip(groups, places, strict=True) for name in group}

    def one(table: Point) -> Point:
        return {
            k: [x[place[k]]] if k in place and isinstance(x, list) else x for k, x in table.items()
        }

    return {name: [*map(one, section)] for name, section in tables.items()}


def _cells(top: schema.Top, tables: dict[str, list[Point]], labels: Labels) -> dict[Any, Cell]:
    population, model, noise = (
        [p for t in tables[name] for p in _points(t)] for name in _SECTIONS[:3]
    )
    cells: dict[Any, Cell] = {}
    weighted = top.sampling == "importance"
    for people in population:
        community = _community(people, top.seed)
        for rates, errors in itertools.product(model, noise):
            infections = {k: people[k] for k in ("prevalence", "cases") if k in people}
            if twice := infections.keys() & rates.keys():
                raise UsageError(f"{twice.pop()} is in both [population] and [model]")
            truth = _model(rates | infections, community, _classes(people, community, top.seed))
            with naming(errors):
                channel = schema.assay_of(errors)
            taken = {"custom", *people, *rates, *itertools.chain(*tables["strategy"])}
            shown = {"noise_" * (name in taken) + name: value for name, value in errors.items()}
            size = top.trials_per_design or default_chunk_size(community.n_members, weighted)
            for table in tables["strategy"]:
                for choice, strategy in _strategies(table, community, truth, errors, channel):
                    tests = strategy.tests if isinstance(strategy, NonAdaptive) else 1
                    density = choice.get("density")
                    weight = density * tests if isinstance(density, float) else choice.get("weight")
                    schema.check_size(community.n_members, tests, weight, size)
                    given = people | rates | shown
                    own = {
                        "decoder_" * (k == "cases" and k in given) + k: v for k, v in choice.items()
                    }
                    named = {k: labels.of(v) for k, v in (given | own).items()}
                    cell = Cell(
                        named, top.seed, size, truth, channel, strategy, _defaults(choice, strategy)
                    )
                    if weighted:
                        tilt = Tilt.none(truth, channel, isinstance(strategy, NonAdaptive))
                        cell = dataclasses.replace(cell, tilt=tilt)
                    cells.setdefault((fingerprint((truth, channel, strategy)), repr(named)), cell)
    return cells


def _plain(value: Any) -> Any:
    """NumPy values and ranges as the lists and numbers that TOML would give."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if type(value) in (list, tuple, range):
        return [_plain(part) for part in value]
    return (
        {name: _plain(part) for name, part in value.items()} if isinstance(value, dict) else value
    )


def _tables(name: str, value: Any) -> list[Point]:
    tables = value if isinstance(value, list) else [value]
    if not tables or not all(isinstance(table, dict) for table in tables):
        raise UsageError(f"{name} must be a table such as [{name}], or several, got {value!r}")
    for table in tables:
        if empty := [
            key for key, values in table.items() if isinstance(values, list) and not values
        ]:
            raise UsageError(f"[{name}] {empty[0]} is an empty list, so the grid has no cells")
    return tables


def _grid_size(table: Point) -> int:
    return math.prod(len(value) for value in table.values() if isinstance(value, list))


def _points(table: Point) -> list[Point]:
    axes = [value if isinstance(value, list) else [value] for value in table.values()]
    return [dict(zip(table, values, strict=True)) for values in itertools.product(*axes)]


def _community(point: Point, seed: int) -> Community:
    if "members" in point:
        return Community.from_sizes(
            np.ones(parse(schema.PlainPopulation, point, "population").members, int)
        )
    people = parse(schema.FamilyPopulation, point, "population")
    if isinstance(people.size, dict):
        law = parse(schema.Sizes, people.size, "population.size")
        rng = np.random.default_rng(seed)
        if law.shares and sum(law.shares) > 0 and law.max is None:
            shares = np.array(law.shares) / sum(law.shares)
            sizes = law.min + rng.choice(shares.size, people.families, p=shares)
        elif law.shares is None and law.max is not None and law.min <= law.max:
            sizes = rng.integers(law.min, law.max + 1, people.families)
        else:
            raise UsageError("[population] size needs either min <= max, or shares above 0")
    else:
        size = parse(schema.FixedSize, {"size": people.size}, "population").size
        sizes = np.full(people.families, size)
    if sizes.sum() > schema.MAX_MEMBERS:
        raise UsageError(
            f"[population] has {sizes.sum():,} members; the limit is {schema.MAX_MEMBERS:,}"
        )
    return Community.from_sizes(sizes)


def _classes(point: Point, community: Community, seed: int) -> np.ndarray | None:
    """Each member's class, if there are classes. They cut across families at random."""
    if "class_size" not in point:
        return None
    return np.random.default_rng([seed, 1]).permutation(community.n_members) // point["class_size"]


def _model(point: Point, community: Community, classes: np.ndarray | None) -> Any:
    rates = parse(schema.ModelTable, point, "model")
    if rates.custom is not None:
        settings = Binder({name: value for name, value in point.items() if name != "custom"})
        model = look_up("custom", rates.custom, {})
        if callable(model):
            model = settings.build(model, {"community": community})
        schema.check_all_used("model", settings)
        if not hasattr(model, "sample") or not isinstance(
            getattr(model, "counterpart", model), Model
        ):
            raise UsageError("[model] a custom model needs sample(key, shape) and a counterpart")
        return model
    if rates.cases is not None:
        if len(point) > 1 or community.n_families < community.n_members:
            raise UsageError("[model] cases stands alone, and needs a population of plain members")
        checks.integer("[model] cases", rates.cases, 0, community.n_members)
        return CombinatorialModel(community, rates.cases, 1)
    known = {"custom", "cases", *(key for kind in PRIORS for key in kind.keys)}
    if unknown := [key for key in point if key not in known]:
        raise schema.unknown_key("model", unknown[0], known)
    with naming(point):
        for kind in PRIORS:
            if (model := kind.from_table(point, community, classes)) is not None:
                return model
    raise UsageError(
        "[model] needs q and p, or prevalence with or without p, or infected_families and "
        f"infected_members, or cases; got {', '.join(point) or 'nothing'}"
    )


def _strategies(
    table: Point, community: Community, truth: Any, errors: Point, noise: Assay
) -> Iterator[tuple[Point, Any]]:
    """Each point's strategy, with the keys that it uses. A key that no point uses is a mistake."""
    used: set[str] = set()
    known = set(schema.Choice.model_fields)
    for point in _points(table):
        choice = parse(schema.Choice, point, "strategy")
        settings = Binder(choice.model_extra or {})
        try:
            with naming({name: label(value) for name, value in point.items()}):
                assumed = schema.assumed_assay(errors, noise, settings)
                prior = _prior(choice, truth)
                strategy = _strategy(choice, settings, community, prior, noise, assumed)
        except ValueError:
            _raise_on_typo(settings, known)
            raise
        used = used | settings.used
        known = known | settings.known
        yield (
            {k: v for k, v in point.items() if k not in settings.values or k in settings.used},
            strategy,
        )
    if unused := set(table) - set(schema.Choice.model_fields) - used:
        raise schema.unknown_key("strategy", min(unused), known)


def _defaults(choice: Point, strategy: Any) -> Point:
    """The settings of one round that were left to their defaults, and that change its results."""
    if not isinstance(strategy, NonAdaptive):
        return {}
    defaults: Point = {"tests": strategy.tests, "decoder": "lbp"}
    if strategy.encoder in RANDOM_ENCODERS:
        weight = checked_sizes(strategy.prior, strategy.tests, None)[2]
        by_density = strategy.encoder is encoders.bernoulli
        defaults |= {"density": weight / strategy.tests} if by_density else {"weight": weight}
    return {name: value for name, value in defaults.items() if name not in choice}


def _raise_on_typo(settings: Binder, known: set[str]) -> None:
    """A key that is missing is usually there, misspelt."""
    known = known | settings.known
    for name in settings.values:
        if name not in known and difflib.get_close_matches(name, known, cutoff=0.75):
            raise schema.unknown_key("strategy", name, known)


def _prior(choice: schema.Choice, truth: Any) -> Model:
    """What the strategy believes."""
    prior = truth if isinstance(truth, Model) else truth.counterpart
    assumed = {k: v for k, v in (("q", choice.assumed_q), ("p", choice.assumed_p)) if v is not None}
    if assumed:
        prior = getattr(prior, "counterpart", prior)
        if not isinstance(prior, ProbabilisticModel):
            raise UsageError("assumed_q and assumed_p need a model with families")
        prior = dataclasses.replace(prior, **assumed)  # type: ignore[arg-type]
    if choice.prior == "independent":
        # Rounded, so that the cell's id does not hang on a device's last bit.
        return IndependentModel(population_size(prior), np.asarray(prior.marginals, float).round(7))
    return prior if choice.prior == "model" else one_kind(prior, choice.prior)


def _strategy(
    choice: schema.Choice,
    settings: Binder,
    community: Community,
    prior: Model,
    noise: Assay,
    assumed: Assay | None,
) -> Any:
    if choice.algorithm is not None:
        if choice.design is not None:
            raise UsageError("[strategy] takes a design or an algorithm, not both")
        shared = {k: v for k in ("tests", "decoder") if (v := getattr(choice, k)) is not None}
        if isinstance(choice.tests, str):  # a list would be an axis, so rounds are joined by +
            if not re.fullmatch(r"\d+( *\+ *\d+)*", choice.tests):
                raise UsageError(f"[strategy] tests = {choice.tests!r} must look like '120+80'")
            shared["tests"] = [int(part) for part in choice.tests.split("+")]
        settings.values = {**settings.values, **shared}
        context = {"community": community, "model": prior, "noise": assumed or noise}
        strategy = settings.algorithm("algorithm", choice.algorithm, context)
        if assumed is not None and "noise" not in settings.asked:
            raise UsageError("[strategy] this algorithm assumes nothing about the noise")
        check_strategy(strategy, "algorithm")
        if unused := set(shared) - settings.used:
            raise UsageError(f"[strategy] {unused.pop()} has no effect on this algorithm")
        return strategy
    if choice.design is not None and choice.tests is None and settings.take({"pool_size"}):
        choice = choice.model_copy(
            update={"tests": _tests_for(settings.values, community.n_members)}
        )
    if choice.design is None or choice.tests is None:
        raise UsageError("[strategy] needs a design with tests or a pool_size, or an algorithm")
    checks.integer("[strategy] tests", choice.tests, 1, schema.MAX_MEMBERS)
    encoder = look_up("design", choice.design, DESIGNS)
    options = settings.take(
        keys_of(encoder, 3) - ({"noise"} if encoder is encoders.optimized else set())
    )
    if options.get("weight") == "usual":
        options["weight"] = encoders.usual_weight(prior, choice.tests)
    decoder = settings.decoder("decoder", "lbp" if choice.decoder is None else choice.decoder)
    spare = settings.take({"threshold"} - settings.used)  # a part's comes first
    threshold = checks.scalar_rate("threshold", spare["threshold"]) if spare else None
    return NonAdaptive(
        encoder,
        tuple(sorted(options.items())),
        choice.tests,
        decoder,
        prior,
        assumed,
        threshold,
    )


def _tests_for(settings: Mapping[str, Any], members: int) -> int:
    """The fewest with which pools have at most the ``pool_size`` on average."""
    size, weight = settings["pool_size"], settings.get("weight", DEFAULT_WEIGHT)
    if "density" in settings or not all(
        type(x) in (int, float) and 1 <= x < math.inf for x in (size, weight)
    ):
        raise UsageError(
            "[strategy] pool_size, and any weight beside it, must be numbers from 1 up; it takes "
            "no density"
        )
    return math.ceil(round(members * weight / size, 6))


def with_default_decoder(cell: Cell) -> Cell:
    """A cell that names no decoder has been built with LBP, and with any settings for it."""
    strategy = cell.strategy
    if "decoder" not in cell.defaults or "schedule" in cell.parameters:  # which only LBP has
        return cell
    with naming(cell.parameters):
        chosen = strategy.default_decoder(cell.seed, cell.noise)
        passes = chosen.decoder if isinstance(chosen, Corrected) else chosen
        names = {field.name for field in dataclasses.fields(strategy.decoder)} & set(
            cell.parameters
        )
        passes = dataclasses.replace(passes, **{x: getattr(strategy.decoder, x) for x in names})
    labels: Point = {"decoder": name_of(passes)}
    if isinstance(passes, FamilyBP) and passes.clamp:
        labels["clamp"] = passes.clamp
    if isinstance(chosen, Corrected):
        passes, labels["corrected"] = Corrected(passes), True
    strategy = dataclasses.replace(strategy, decoder=passes)
    return dataclasses.replace(cell, strategy=strategy, defaults=cell.defaults | labels)
