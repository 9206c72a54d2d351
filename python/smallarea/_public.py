"""Where each public name lives. `__init__.pyi` says the same to editors and type checkers."""

#: The functions that a job file can name as its `method`.
METHODS = {
    # microsim
    "reweight": "microsim.reweighting",
    "synthesize": "microsim.synthesis",
    "match": "microsim.matching.fusion",
    # tables
    "ipf": "tables.fitting",
    "spree": "tables.structure",
    "reconstruct": "tables.reconstruction",
    # design
    "calibrate": "design.calibration",
    "direct": "design.direct_estimates",
    "smooth_variances": "design.smoothing",
    "greg": "design.regression",
    "synthetic": "design.synthetic_estimates",
    "composite": "design.composite_estimates",
    "demographic": "design.vital_rates",
    # area
    "fay_herriot": "area.plain",
    "select_covariates": "area.selection",
    "spatial_fay_herriot": "area.spatial",
    "log_eblup": "area.log_scale",
    "temporal_fay_herriot": "area.temporal",
    "multivariate_fay_herriot": "area.multivariate",
    # unit
    "nested_error": "unit.nested.eblup",
    "empirical_best": "unit.nested.best_prediction",
    "ell": "unit.nested.census_imputation",
    "check_covariates": "unit.comparability",
    "m_quantile": "unit.mixed.m_quantiles",
    "logit_mixed": "unit.mixed.logit",
    "bayes_predict": "unit.mixed.bayes",
    # hybrid
    "calibrated_knn": "hybrid.knn",
    "data_integrator": "hybrid.integrator",
    # validate
    "diagnose": "validate.diagnostics",
    "compare": "validate.comparison",
}

#: The classes that a job file can name as an indicator's `kind`, in snake case.
INDICATORS = {
    "Mean": "indicators.kinds",
    "Total": "indicators.kinds",
    "Share": "indicators.kinds",
    "Ratio": "indicators.kinds",
    "Quantile": "indicators.kinds",
    "Poverty": "indicators.kinds",
    "Gini": "indicators.kinds",
    "QuintileRatio": "indicators.kinds",
    "Multidimensional": "indicators.multidimensional",
    "Persistence": "indicators.persistence",
}

HOMES = {
    **METHODS,
    **INDICATORS,
    # runtime
    "InputError": "runtime.errors",
    "SmallAreaError": "runtime.errors",
    "SmallAreaWarning": "runtime.errors",
    # data
    "Constraints": "data.constraints",
    "File": "data.read",
    "Neighbors": "data.neighbors",
    "read": "data.read",
    "Survey": "data.survey",
    "Table": "data.constraints",
    # indicators
    "Custom": "indicators.kinds",
    "Indicator": "indicators.kinds",
    "OfMedian": "indicators.lines",
    # results
    "Estimates": "results.estimates",
    "load": "results.store",
    # microsim
    "Weights": "microsim.weights",
    "Matches": "microsim.matching.result",
    # tables
    "FittedTable": "tables.fitted",
    # unit
    "Posterior": "unit.mixed.posterior",
    # validate
    "Comparison": "validate.comparison",
    "Diagnostics": "validate.diagnostics",
    # report
    "plot": "report",
    "report": "report",
}
