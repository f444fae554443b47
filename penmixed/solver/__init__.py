"""One stationary point of a penalised likelihood."""
