"""Where the private classes of fits were, in released pickles."""

MODULES = {
    "estimate.covariate_fit": "estimate.covariates.fit",
    "estimate.covariate_groups": "estimate.covariates.groups",
    "estimate.covariate_likelihood": "estimate.covariates.likelihood",
    "estimate.covariates": "estimate.covariates.design",
    "estimate.fits": "estimate.results",
    "estimate.interaction": "results",
    "estimate.maximum": "estimate.likelihood.maximum",
    "estimate.mle": "estimate.likelihood.maximum",
    "estimate.panel_likelihood": "estimate.likelihood.panel",
    "estimate.profile": "estimate.likelihood.profile",
}
NAMES: dict[str, str] = {}
FIELDS: dict[str, dict[str, str]] = {}
