"""Questions about an answer: how it moves with the parameters, how well data fix it, and why there is none."""
