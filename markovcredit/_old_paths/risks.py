"""Where the engines inside a `PortfolioRisk` were, in released pickles."""

MODULES = {
    "portfolio.conditional": "portfolio.fourier.engine",
    "portfolio.fourier": "portfolio.fourier.transform",
    "portfolio.inversion": "portfolio.fourier.inversion",
    "portfolio.lattice": "portfolio.fourier.lattice",
    "portfolio.loss_paths": "portfolio.monte_carlo.paths",
    "portfolio.loss_terms": "portfolio.fourier.terms",
    "portfolio.simulation": "portfolio.monte_carlo.engine",
    "portfolio.tilting": "portfolio.monte_carlo.importance_sampling",
    "portfolio.weighted_losses": "portfolio.monte_carlo.estimates",
    "simulation.class_layout": "simulation.grouped.layout",
}
NAMES: dict[str, str] = {}
FIELDS: dict[str, dict[str, str]] = {}
