//! A YCSB workload generator and driver.
