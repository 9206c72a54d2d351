"""Where each public name lives. `__init__.pyi` says the same to editors and type checkers."""

#: The methods, which `runtime.registry` serves. A module's package is its method's family.
METHODS = {
    # stacking
    "estimate": "stacking.estimate",
    # microsim
    "reweight": "microsim.reweight",
    "synthesize": "microsim.synthesize",
    "project": "microsim.project",
    "age": "microsim.ageing.age",
    "match": "microsim.matching.match",
    # tables
    "ipf": "tables.ipf",
    "spree": "tables.spree",
    "reconstruct": "tables.reconstruct",
    # design
    "calibrate": "design.calibrate",
    "direct": "design.direct",
    "smooth_variances": "design.smooth_variances",
    "greg": "design.greg",
    "synthetic": "design.synthetic",
    "composite": "design.composite",
    "demographic": "design.demographic",
    # area
    "fay_herriot": "area.fay_herriot",
    "select_covariates": "area.select_covariates",
    "spatial_fay_herriot": "area.spatial_fay_herriot",
    "log_eblup": "area.log_eblup",
    "temporal_fay_herriot": "area.temporal_fay_herriot",
    "multivariate_fay_herriot": "area.multivariate_fay_herriot",
    # unit
    "nested_error": "unit.models.nested_error",
    "empirical_best": "unit.models.empirical_best",
    "ell": "unit.models.ell",
    "check_covariates": "unit.check_covariates",
    "m_quantile": "unit.models.m_quantile",
    "logit_mixed": "unit.models.logit_mixed",
    "bayes_predict": "unit.models.bayes_predict",
    "mixed_model": "unit.models.mixed_model",
    # hybrid
    "calibrated_knn": "hybrid.calibrated_knn",
    "data_integrator": "hybrid.data_integrator",
    # validate
    "diagnose": "validate.diagnose",
    "compare": "validate.compare",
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
    "AgedPopulation": "microsim.ageing.result",
    "Matches": "microsim.matching.result",
    # tables
    "FittedTable": "tables.fitted",
    # unit
    "Posterior": "unit.models.posterior",
    # validate
    "Comparison": "validate.compare",
    "Diagnostics": "validate.diagnose",
    # report
    "plot": "report",
    "report": "report",
}
