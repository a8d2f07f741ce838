"""Arrays only: fixed-effect layouts, matrix scaling, projections and the Poisson solver."""
