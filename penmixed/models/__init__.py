"""The public entry points: options, then a fit, then results."""
