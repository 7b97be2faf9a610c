"""What a filter costs, and the constants that decide a plan.

A plan must follow from the seed alone, so no cost is timed. Each is a formula of the graph, in seconds of one core of
the machine on which the constants were set. Only ratios of costs are used, and they are good to a factor of about 2.
`python -m benchmarks.costs` prints the formulas beside measurements, for most of the models named here.
"""

import math
from typing import NamedTuple

from ssmppl import filters
from ssmppl._src.analysis.gaussian import partition
from ssmppl._src.analysis.structure import per_graph
from ssmppl._src.language.graph.graph import Graph
from ssmppl._src.language.graph.ir import Loop, Op, Program, Site, Var
from ssmppl._src.language.graph.stages import stages
from ssmppl._src.lowering.system import normal_size
from ssmppl._src.states.filters.particle import ParticleFilter

MANY_RUNS = 8000
"""The size of a job that samples or maximises, in runs of the filter: four chains of 1,000 + 1,000 steps."""
PILOT_SHARE = 0.25
"""The share of a job's cost that may go to pilot runs of further filters, compiling included. The best filter can
save most of the job, as on a switching target, but on volatility the first one is already the best."""
PILOT_RUNS = 24
"""These give a variance to within about 30%, and the filters of volatility differ by far more."""
TARGET_VARIANCE = 0.6
"""The variance of the log-likelihood estimate that samplers aim for, with any filter but the bootstrap."""
FEWEST_PARTICLES = 8
"""No run is counted with fewer, since a filter's fixed cost then outweighs them, as on volatility."""
CLOSE = 0.016
"""The Laplace approximation counts as close if the log-likelihood's variance * particles / rows is at most this. Set
by volatility and Poisson counts, where it is."""
MISLEADING_VARIANCE = 4.0
"""A search is repeated if its filter proves to have a larger variance than this, and another filter is chosen."""

RUNNING_SHARE, MOST_PARTICLES = 0.15, 8192
"""A single run of the bootstrap filter gets more particles while running takes at most this share of compiling. With
1,024, its log-likelihood has a variance of 0.5 on 130 days of a renewal model of an epidemic."""
MENDING_PRICE = 1.5
"""For a single run, another filter may cost this many times the first, for each unit of the first's variance. On
cholera in Dacca that variance is 2, and the twisted filter costs several times as much and is no better."""
COLLAPSED_SIZE, COLLAPSED_VARIANCE = 2.0, 10.0
"""Below this effective number of particles a run cannot tell its variance, which is then taken to be this."""
MOST_RESAMPLINGS = 8
"""After more, few of the ancestral lines are left, as in the renewal model. For a smoother that is a collapse."""

# In nanoseconds for one element of one particle. The bootstrap filter set them, on volatility, Poisson counts,
# SIR, SEIR and measles in London.
_ARITHMETIC, _NORMAL_DRAW, _OTHER_DRAW, _DENSITY, _WEIGHING = 0.25, 4.0, 10.0, 4.0, 5.0
_FUNCTIONS = {"exp": 1.0, "tanh": 2.0, "logistic": 2.0, "erf": 3.0, "erfc": 5.0, "lgamma": 20.0, "pow": 15.0}
_FUNCTIONS |= dict.fromkeys(("log", "log1p", "expm1", "sin", "cos", "tan", "atan2"), 6.0)
_BY_REJECTION = {"Binomial": 15.0, "Poisson": 15.0, "Multinomial": 15.0, "Gamma": 25.0, "StudentT": 35.0}
_BY_REJECTION |= dict.fromkeys(("NegativeBinomial", "Geometric", "Beta", "MultivariateStudentT"), 45.0)
_BY_REJECTION |= dict.fromkeys(("BetaBinomial", "DirichletMultinomial"), 70.0)
_ROW, _LAUNCH = 700.0, 30.0
"""Nanoseconds for a row, and for each operation in it, whatever the particles."""
# In seconds of tracing and compiling, from the same models.
_PROGRAM, _PER_OPERATION, _PER_SAMPLER = 1.0, 0.005, 1.3


class Cost(NamedTuple):
    """In seconds."""

    compiling: float
    fixed: float
    """The part of a run that does not depend on the particles."""
    per_particle: float

    def run(self, particles: float) -> float:
        return self.fixed + particles * self.per_particle

    def job(self, particles: float, runs: float) -> float:
        return self.compiling + runs * self.run(particles)


def _nanoseconds(node: Op | Site) -> float:
    if isinstance(node, Op):
        if node.name == "dot_general":
            (contracted, _), _ = node.params["dimension_numbers"]
            return _ARITHMETIC * node.outputs[0].size * math.prod(node.inputs[0].shape[axis] for axis in contracted)
        summed = node.inputs if node.name.startswith(("reduce", "arg")) else ()
        return _FUNCTIONS.get(node.name, _ARITHMETIC) * max((var.size for var in (*node.outputs, *summed)), default=0)
    if node.kind == "observe":
        return _DENSITY * node.value.size
    if node.family.name == "Delta":
        return _ARITHMETIC * node.value.size
    usual = _NORMAL_DRAW if node.family.normals_only else _OTHER_DRAW
    return _BY_REJECTION.get(node.family.name, usual) * node.value.size


def _work(program: Program, varying: set[Var]) -> tuple[float, int]:
    """The nanoseconds that a block takes for each particle, and how many operations it runs.

    `varying` holds the variables that differ between particles, and gains those that the block makes.
    """
    nanoseconds, operations = 0.0, 0
    for node in program.nodes:
        draws = any(body.draws for body in node.bodies) or (isinstance(node, Site) and node.kind == "sample")
        own = draws or not varying.isdisjoint(node.uses)
        varying.update(node.outputs if own else ())
        nanoseconds += _nanoseconds(node) if own and isinstance(node, Op | Site) else 0.0
        operations += 1
        for body in node.bodies:
            repeats, carried = (node.length, node.carried) if isinstance(node, Loop) else (1, 0)
            varying.update(body.inputs[:carried] if own else ())
            varying.update([var for var, outer in zip(body.inputs, node.inputs, strict=False) if outer in varying])
            inner = _work(body, varying)
            nanoseconds, operations = nanoseconds + repeats * inner[0], operations + repeats * inner[1]
    return nanoseconds, operations


def _samplers(program: Program) -> int:
    """How many copies of a rejection sampler the program is compiled with."""
    sites = [node for node in program.nodes if isinstance(node, Site) and node.kind == "sample"]
    own = sum(site.family.name in _BY_REJECTION and not site.family.binomial for site in sites)
    return own + len(stages(program)) - 1 + sum(_samplers(body) for node in program.nodes for body in node.bodies)


@per_graph
def _bootstrap_row(graph: Graph) -> Cost:
    """The cost of the bootstrap filter on one row."""
    blocks = graph.transition, graph.observation
    times, counts = zip(*(_work(block, set(block.inputs)) for block in blocks), strict=True)
    nanoseconds, operations = sum(times) + _WEIGHING + sum(var.size for var in graph.state.values()), sum(counts)
    written = sum(1 for block in graph.blocks.values() for _ in block.walk())
    compiling = _PROGRAM + _PER_OPERATION * written + _PER_SAMPLER * sum(map(_samplers, graph.blocks.values()))
    return Cost(compiling, 1e-9 * (_ROW + _LAUNCH * operations), 1e-9 * nanoseconds)


def filter_cost(method: ParticleFilter, graph: Graph, rows: int) -> Cost:
    """The cost of the log-likelihood of so many rows, counting those of every series of a panel."""
    row = _bootstrap_row(graph)
    plain = Cost(row.compiling, rows * row.fixed, rows * row.per_particle)
    size, normals = sum(var.size for var in graph.state.values()), normal_size(graph.transition)

    def scaled(compiling: float, fixed: float, passes: float, algebra: float) -> Cost:
        """So many passes over the model for each particle, and so many nanoseconds of linear algebra."""
        per_particle = passes * plain.per_particle + 1e-9 * rows * algebra
        return Cost(compiling * plain.compiling, fixed * plain.fixed, per_particle)

    if isinstance(method, filters.RaoBlackwell):  # set by a switching target in the plane
        return scaled(3, 3, 4, 4 * len(partition(graph).state) ** 3)
    if isinstance(method, filters.Adapted):  # set by noisy GARCH
        return scaled(2, 2, 3, 2 * sum(site.size for site in graph.observed.values()) * normals**2)
    if isinstance(method, filters.SQMC):  # set by volatility and noisy GARCH
        return scaled(2, 2, 1, 40 + 15 * size)
    if isinstance(method, filters.Importance):  # in batches; set by one and two factors of volatility, and renewal
        cost = scaled(3 + math.log2(1 + size + normals) / 2, 0, 0.7, size * normals)
        return cost._replace(fixed=6 * cost.per_particle + 2e-8 * rows * (size + normals) ** 2)
    if isinstance(method, filters.Twisted):  # set by volatility, noisy GARCH and Dacca
        passes = (1.5 if method.resample_every > 1 else 3) + normals / 2
        cost = scaled(2 + math.log2(1 + size + normals), 1, passes, normals * (size + normals) ** 2 / 4)
        return cost._replace(fixed=cost.fixed + 10 * (1 + size + normals) * cost.per_particle)
    return plain
