"""A posterior over graphs, with what each model adds: forecasts, rankings and checks."""

import numpy as np
import pandas as pd

from pm_gaussdep._shared.errors import ModelError
from pm_gaussdep._shared.labels import label_index
from pm_gaussdep._shared.options import check_count, nats_per, resolve_ci_prob
from pm_gaussdep._shared.results import rank_draws, summarize_draws
from pm_gaussdep._shared.types import RandomSeed
from pm_gaussdep.structure.core.records import treatment_rows
from pm_gaussdep.structure.inputs.prior import EdgesLike, check_acyclic, read_adjacency
from pm_gaussdep.structure.inputs.treatments import (
    Candidates,
    Conditions,
    read_candidates,
    read_conditions,
    read_treatments,
)
from pm_gaussdep.structure.responses.posterior import ResponsePosterior
from pm_gaussdep.structure.sampled import SampledGraphs
from pm_gaussdep.structure.validation import cross_validate


class StructurePosterior(SampledGraphs):
    """A posterior over directed graphs, as `sample_structure` returns it.

    In every square table the row is the parent, or the cause. Inputs have rows, and no columns.
    Weights are per unit of the parent's measured level. If a drug blocks a protein while its
    measured level rises, the signs of that protein's edges follow the level.

    A result for rows holds the data, and one for responses their sums of squares, so predictions
    and rankings work after reloading. For responses past about 150 nodes, paths, total effects and
    predictions use a part of the draws, at least 200; ``effects("total")`` needs 1.6 GB on 1,000.

    Parameters
    ----------
    idata : xarray.DataTree
        The ``idata`` of an earlier result, perhaps from a file.
    nodes : sequence, optional
        The original labels, if they were tuples or of mixed types, which a file holds as text.

    Attributes
    ----------
    idata : xarray.DataTree
        All of the fitted state. Its posterior has ``edge``, ``weight``, ``intercept``, ``sigma``
        and ``n_edges``, one graph with its parameters for each draw. For responses it has
        ``baseline`` and ``push`` in place of the intercepts and sigmas. Past 10 million cells, it
        lists the weights that are not 0, in ``weight_cell`` (a flat position) and ``weight_value``.
    nodes, inputs : tuple

    Examples
    --------
    >>> import pm_gaussdep as gd
    >>> sem = gd.SEM(gd.Network([("a", "b")]), 3, 1, 1)
    >>> data, _ = sem.simulate([({}, 100)], random_seed=1)
    >>> result = gd.sample_structure(data, random_seed=1, progressbar=False)
    >>> gd.StructurePosterior(result.idata).edge_probability.round(2)
    child     a    b
    parent
    a       0.0  0.5
    b       0.5  0.0
    """

    def perturbations(self, *, ci_prob: float | None = None) -> pd.DataFrame:
        """Return the strength and the targets of each perturbation, for ``using="responses"``.

        Returns
        -------
        pandas.DataFrame
            Indexed by the condition or input, and a node that it pushes: a ``nominal`` target, or
            one found with a ``probability`` of at least 0.1, or else the likeliest. The other
            columns, as in `effects`, describe the strength: what is added to the node's equation,
            in the node's units, and for an input for each unit of dose.
        """
        if not isinstance(self._likelihood, ResponsePosterior):
            raise ModelError("Only using='responses' estimates the strength of each perturbation.")
        return self._likelihood.perturbations(self._columns, ci_prob)

    def log_score(self, graph: EdgesLike) -> float:
        """Return a graph's log posterior probability, up to a constant; -inf if it is ruled out.

        ``graph`` is a DiGraph, a `Network`, ``(parent, child)`` pairs or a boolean table.
        Responses have no such score.
        """
        if isinstance(self._likelihood, ResponsePosterior):
            raise ModelError(
                "With using='responses' a graph has no closed-form score. Compare graphs by "
                "edge_probability, or by how often they occur in graphs()."
            )
        edges = read_adjacency(self._edgeless, graph, "graph's")
        check_acyclic(self._columns, edges)
        return self._likelihood.log_score(edges)

    def predict(
        self,
        do: Conditions = None,
        *,
        shifts: Conditions = None,
        ci_prob: float | None = None,
        random_seed: RandomSeed = None,
    ) -> pd.DataFrame:
        """Predict every node under interventions, which need not have been seen.

        Parameters
        ----------
        do : dict, or a list or dict of them
            One condition ``{node: value}``, or several. An input is set like a node, and is 0 if
            it is not named.
        shifts : dict, or a list or dict of them
            ``{node: amount}``: what is added to a node that still follows its parents, in its own
            units. One applies to every condition; several are matched to those of ``do``.
        ci_prob : float, optional
        random_seed : int or Generator, optional

        Returns
        -------
        pandas.DataFrame
            Indexed by node, or by (condition, node). ``mean``, ``sd``, ``ci_lower`` and
            ``ci_upper`` describe the node's expected level, over graphs and parameters and, with
            groups, over the intercepts of a new group. ``pi_lower`` and ``pi_upper`` bound a single
            new measurement. Intervals assume the fitted equations, and can be too narrow if the
            system is not linear. For rows, draws × conditions × nodes may be 100 million.
        """
        ci_prob, index = resolve_ci_prob(ci_prob), label_index(self.nodes, "node")
        names, design = read_conditions(do, shifts)
        if names:
            index = pd.MultiIndex.from_product([label_index(names, "condition"), index])
        rows = treatment_rows(read_treatments(self._edgeless, self.inputs, design))
        draws = self._likelihood.predict(*rows, np.random.default_rng(random_seed))
        expected, level, measured = draws[..., : len(self.nodes)].reshape(3, -1, len(index))
        single = summarize_draws(measured, index, ci_prob)
        return summarize_draws(level, index, ci_prob).assign(
            mean=expected.mean(axis=0), pi_lower=single["ci_lower"], pi_upper=single["ci_upper"]
        )

    def rank_designs(
        self,
        candidates: Candidates,
        *,
        simulations: int = 200,
        units: str = "bits",
        ci_prob: float | None = None,
        random_seed: RandomSeed = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Rank experiments by the information they are expected to give about the graph.

        Parameters
        ----------
        candidates : dict
            ``{name: design}``, where a design is a list of ``({node: value}, replicates)``.
            Inputs are set like nodes, and an entry may end with shifts, as in
            ``({}, 20, {node: amount})``. With groups, each entry of a design is a new group.
            For rows, a candidate may have 100,000 replicates.
        simulations : int, default 200
            How many posterior draws take a turn at being the truth. Every candidate is simulated
            on the same ones. Raise it to separate close candidates.
        units : {"bits", "nats"}
        ci_prob, random_seed, n_jobs, progressbar : optional

        Returns
        -------
        pandas.DataFrame
            Best first. ``mean`` is the mutual information between the graph and the result, with
            Monte Carlo error ``mcse``; it cannot exceed the log of the number of draws. ``sd``,
            ``ci_lower`` and ``ci_upper`` give the spread of the gain over possible results, and
            ``prob_best`` how often this candidate gains most. For responses, ``mean`` is the
            information about each node's set of parents, summed over the nodes.
        """
        named = read_candidates(self._edgeless, self.inputs, candidates)
        simulations = check_count("simulations", simulations, minimum=2)
        unit, ci_prob = nats_per(units), resolve_ci_prob(ci_prob)
        nats = self._likelihood.gains(named.values(), simulations, random_seed, n_jobs, progressbar)
        table = rank_draws(nats / unit, label_index(named, "design"), ci_prob, tie=1e-9 / unit)
        table.attrs["units"] = units
        return table.assign(mcse=table["sd"] / np.sqrt(simulations))

    def check(self) -> pd.DataFrame:
        """List the reasons to doubt this result, worst first; the table is empty if there are none.

        The columns and kinds are those of `check_network`, applied to the likeliest graph. Rows of
        the kind ``"refinement"`` follow: the probability of the edge from ``node`` to ``other``
        owes ``size``, which is more than 0.4, to a refinement. Treat such an edge as undecided.
        Finding those takes a short refit for each refinement in use.
        A first row, ``"chains"``, means that the chains disagree, which alone may cause the others.
        If no node was set or shifted, ``"feedback"`` means that a graph with loops fits better, by
        ``size`` nats. A last row, ``"untested"``, then says that most feedback and hidden causes
        would have gone unnoticed.

        For responses the kinds are these.

        | ``kind`` | Meaning | The fit warns |
        | --- | --- | --- |
        | raw counts | The columns hold counts | Yes |
        | off target | No sampled graph explains a response, as when two guides disagree | Yes |
        | dense | A node has reached the limit on parents | Yes |
        | few replicates | The noise is hardly measured | No |
        | misfit | Weights vary between perturbations, as in saturation; allowed for | No |
        | treatment variance | Conditions vary more than replicates imply; allowed for | No |
        | weak perturbation | A target did not clearly move | No |
        """
        return self._likelihood.findings(self._columns)

    def cross_validate(
        self,
        *,
        ci_prob: float | None = None,
        random_seed: RandomSeed = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Leave out one condition at a time, learn again, and predict its mean at the other nodes.

        For responses, a prediction also uses what the condition's own targets read. Each condition
        takes one short chain, so give a large screen ``n_jobs``.

        Returns
        -------
        pandas.DataFrame
            A row for each condition, and a last one, ``"all"``. ``rmse`` is the root mean squared
            error in the data's units. Beside it are the errors of two guesses that need no graph:
            ``no_change`` from the untreated rows, and the ``mean_response`` to the other
            conditions. ``coverage`` is the share of the observed means inside their intervals,
            and should be near ``ci_prob``.
        """
        options = resolve_ci_prob(ci_prob), random_seed, n_jobs, progressbar
        return cross_validate(self._likelihood, self._columns, *options)
