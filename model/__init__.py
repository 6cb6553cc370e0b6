"""The nouns: geometry, bench config, captures, frames, results, errors and protocols."""
