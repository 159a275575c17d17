"""From a window's data and fitted models to stored scores and forecasts."""
