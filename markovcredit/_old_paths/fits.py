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
NAMES = {
    "estimate.covariate_fit:_Coefficients": "estimate.covariates.coefficients:Coefficients",
    "estimate.profile:_Point": "estimate.likelihood.surface:Point",
}
FIELDS = {
    "estimate.profile:Profile": {
        "_likelihood": "likelihood",
        "_found": "maximum",
        "_unit": "unit",
        "_low": "low",
        "_high": "high",
        "_groups": "groups",
    },
}
