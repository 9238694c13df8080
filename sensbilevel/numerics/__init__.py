"""Named tolerances, the matrix form of programs, linear algebra and sampling."""
