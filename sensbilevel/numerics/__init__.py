"""Named tolerances, linear algebra and sampling."""
