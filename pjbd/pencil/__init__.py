"""The pair as the solver sees it: products, cross products, norms, null spaces and precision."""
