"""Tables with no code: reading files, the schema and its encoder, splits, recipes and estimators."""
