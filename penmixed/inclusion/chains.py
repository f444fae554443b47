"""Each column's probability of being in the model, from several chains."""

from functools import partial
from typing import NamedTuple

import numpy as np

from penmixed.covariance.space import CovarianceSpace
from penmixed.covariance.theta import Theta
from penmixed.design.data import Design
from penmixed.errors import InputError
from penmixed.inclusion.credible_sets import CredibleSet, credible_sets
from penmixed.inclusion.posterior import Densities, Prior, own_g, theta_grid
from penmixed.inclusion.sampler import Chain, Sampler
from penmixed.penalties.kinds import Lasso
from penmixed.response.families import response_of, space_of
from penmixed.runtime.parallel import Workers, single_blas_thread
from penmixed.selection.fitting import fit_design
from penmixed.selection.settings import Settings
from penmixed.solver.prepared import Prepared


class Sampling(NamedTuple):
    n_chains: int
    n_draws: int
    seed: int
    workers: Workers


class Posterior(NamedTuple):
    by_chain: np.ndarray  # chains × columns
    sets: list[CredibleSet]
    sizes: np.ndarray  # the probability of each model size; the last is the largest allowed


def posterior(
    design: Design, space: CovarianceSpace, level: float, sampling: Sampling
) -> Posterior:
    if not design.is_penalized.any():
        raise InputError("The model has no penalised column to select. Use fit(lam=0).")
    design = design.in_memory("inclusion()")
    with single_blas_thread():
        first = first_duplicates(design)
        fit = fit_design(design, Settings(criterion="ebic", selector="best_subset"), space)
        if (step := fit.steps[fit.chosen]).certainty is not None:
            # The chains need fixed weights for the rows with filled cells: the best subset's.
            design = response_of(design).as_normal(step)[0]
            return posterior(design, space_of(design), level, sampling)
        subsets = [step.columns[design.is_penalized[step.columns]] for step in fit.steps]
        fitted, best = space.theta_of(fit.steps[fit.chosen]), subsets[fit.chosen]
        own = own_g(Prepared(design, Lasso(), space=space).problem, fitted, best.tolist())
        # No model without the huge effects is ever drawn, so the grid need not reach its θ.
        huge = np.count_nonzero(own[best])
        least = next(k for k, s in enumerate(subsets) if np.count_nonzero(own[s]) >= huge)
        thetas = theta_grid(space, fitted, space.theta_of(fit.steps[least]))
        prior = prior_for(design, first, thetas, own)
    # From the best subsets of several sizes, so that a chain that is stuck shows.
    sizes = np.clip(fit.chosen + np.resize([0, 2, 0, 1], sampling.n_chains), 0, len(fit.steps) - 1)
    starts = [subsets[k] for k in sizes]
    seeds = np.random.SeedSequence(sampling.seed).spawn(sampling.n_chains)
    tasks = [
        (first[s][: prior.max_size].tolist(), seed) for s, seed in zip(starts, seeds, strict=True)
    ]
    chains = sampling.workers.run(
        partial(_chain, Densities(design, prior), sampling.n_draws), tasks, "Chains"
    )

    draws = [draw for chain in chains for draw in chain.draws]
    with single_blas_thread():
        sets = credible_sets(draws, design.x[:].T, level)
    sets = [
        found._replace(
            columns=[j for k in found.columns for j in np.flatnonzero(first == k).tolist()]
        )
        for found in sets
    ]
    by_chain = np.array([chain.probabilities for chain in chains])[:, first]
    counts = np.bincount([len(draw) for draw in draws], minlength=prior.max_size + 1)
    return Posterior(by_chain / np.maximum(prior.copies[first], 1), sets, counts / len(draws))


def prior_for(design: Design, first: np.ndarray, thetas: list[Theta], own: np.ndarray) -> Prior:
    copies = np.bincount(first, design.is_penalized, len(first))
    room = (design.n_rows - np.count_nonzero(design.penalty_factor == 0)) // 3
    return Prior(thetas, copies, max(min(int(room), int(np.count_nonzero(copies)), 100), 1), own)


def first_duplicates(design: Design) -> np.ndarray:
    """For each candidate, the first one that equals it up to centring, scale and sign."""
    first, candidates = np.arange(len(design.names)), np.flatnonzero(design.is_penalized)
    probes = np.random.default_rng(0).standard_normal((2, design.n_rows)) / design.n_rows**0.5
    prints = design.x.dot(probes.T)[candidates].T
    prints *= np.sign(prints[0])
    order = np.argsort(prints[0], kind="stable")
    run = np.cumsum(np.abs(np.diff(prints[:, order], prepend=np.inf)).max(axis=0) > 1e-9) - 1
    least = np.full(run[-1] + 1, len(first))
    np.minimum.at(least, run, candidates[order])
    first[candidates[order]] = least[run]
    return first


def _chain(
    densities: Densities, n_draws: int, task: tuple[list[int], np.random.SeedSequence]
) -> Chain:
    start, seed = list(dict.fromkeys(task[0])), task[1]
    return Sampler(densities, start, seed).run(n_draws)
