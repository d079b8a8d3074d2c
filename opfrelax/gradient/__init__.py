"""Chapter 5: the thesis's gradient projection, run centrally or by agents."""
