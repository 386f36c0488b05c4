from . import intervals, sampling, theory
from .advice.diagnosis import Diagnosis, diagnose
from .estimate import Estimate, ReciprocalEstimate
from .fitting.fit import fit, fit_sampler
from .fitting.model.grouping import group_rows
from .fitting.result.comparison import compare
from .fitting.result.fit import Fit
from .host import from_host
from .latent.gaussian import Gaussian
from .latent.marginal import approximate_posterior, marginal_log_likelihood
from .latent.maximise import Maximum, maximise
from .means import (
    function_of_mean,
    log_likelihood,
    log_mean,
    ratio_of_means,
    reciprocal_mean,
    weighted_mean,
)
from .methods.adaptive import AdaptiveCycling
from .methods.clipped import ClippedCycling
from .methods.coupled_imh import CoupledIMH
from .methods.multilevel import Multilevel
from .methods.plug_in import PlugIn
from .methods.regenerative import Regenerative
from .methods.single_term import SingleTerm
from .methods.sumo import SUMO
from .methods.taylor import MVUE, Cycling, Fixed, Pilot, Simple
from .persistent import persistent_log_likelihood, persistent_log_mean
from .replicates import replicate, replicate_mean
from .status import FixedNoiseWarning, Status, check

__all__ = [
    "MVUE",
    "SUMO",
    "AdaptiveCycling",
    "ClippedCycling",
    "CoupledIMH",
    "Cycling",
    "Diagnosis",
    "Estimate",
    "Fit",
    "Fixed",
    "FixedNoiseWarning",
    "Gaussian",
    "Maximum",
    "Multilevel",
    "Pilot",
    "PlugIn",
    "ReciprocalEstimate",
    "Regenerative",
    "Simple",
    "SingleTerm",
    "Status",
    "approximate_posterior",
    "check",
    "compare",
    "diagnose",
    "fit",
    "fit_sampler",
    "from_host",
    "function_of_mean",
    "group_rows",
    "intervals",
    "log_likelihood",
    "log_mean",
    "marginal_log_likelihood",
    "maximise",
    "persistent_log_likelihood",
    "persistent_log_mean",
    "ratio_of_means",
    "reciprocal_mean",
    "replicate",
    "replicate_mean",
    "sampling",
    "theory",
    "weighted_mean",
]
