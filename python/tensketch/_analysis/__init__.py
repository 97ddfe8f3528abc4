"""Questions about fitted models: which rank to choose, and how alike two models are."""
