//! YCSB's core workloads A to F.

const COMMON: &str = "recordcount=1000\noperationcount=1000\nrequestdistribution=zipfian\n\
                      readproportion=0\nupdateproportion=0\n";

/// The properties of a built-in workload, named `a` or `workloada` in either case.
pub fn properties(name: &str) -> Option<String> {
    let mix = match name.to_ascii_lowercase().trim_start_matches("workload") {
        "a" => "readproportion=0.5\nupdateproportion=0.5",
        "b" => "readproportion=0.95\nupdateproportion=0.05",
        "c" => "readproportion=1",
        "d" => "readproportion=0.95\ninsertproportion=0.05\nrequestdistribution=latest",
        "e" => "scanproportion=0.95\ninsertproportion=0.05\nmaxscanlength=100",
        "f" => "readproportion=0.5\nreadmodifywriteproportion=0.5",
        _ => return None,
    };
    Some(format!("{COMMON}{mix}"))
}
