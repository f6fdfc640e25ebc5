//! Addresses, bands, and the bytes of Farleaf's nodes, entries and log records.
