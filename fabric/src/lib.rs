//! One-sided verbs for Farleaf over RDMA, shared memory and TCP.
