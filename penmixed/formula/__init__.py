"""Formula and table to `Design`. All data enters here, and only this package knows formulaic."""
