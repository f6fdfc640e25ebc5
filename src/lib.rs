//! Farleaf.
