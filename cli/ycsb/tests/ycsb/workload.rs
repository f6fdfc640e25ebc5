//! Workload files and overrides.

use farleaf_ycsb::Workload;

fn read(file: &str, overrides: &[&str]) -> Workload {
    Workload::read("mine", file.as_bytes(), overrides).unwrap()
}

#[test]
fn defaults_are_those_of_ycsb() {
    let spelled_out = "recordcount=5\nfieldcount=10\nfieldlength=100\nreadproportion=0.95\nupdateproportion=0.05\n\
        requestdistribution=uniform\nminscanlength=1\nmaxscanlength=1000\nscanlengthdistribution=uniform\n\
        insertorder=hashed\ninsertstart=0\nzeropadding=1\nthreadcount=1\ntarget=0\nmaxexecutiontime=0\n\
        readallfields=true\nworkload=site.ycsb.workloads.CoreWorkload";
    assert_eq!(read("recordcount=5", &[]), read(spelled_out, &[]));
}

#[test]
fn overrides_win_and_files_may_come_from_windows() {
    let file =
        "\u{feff}recordcount = 5 \r\noperationcount: 1000\r\nreadproportion=1\r\nupdateproportion=1\r\n";
    let workload = read(file, &["recordcount=7", "recordcount=1000", "requestdistribution=zipfian"]);
    assert_eq!(workload, Workload::open("A", &[]).unwrap());
}

#[test]
fn what_is_not_supported_gets_a_warning() {
    let workload = read("recordcount=5\nrequestdistribution=exponential\nworkload=Other", &["recordcuont=9"]);
    let expected = [
        "mine: line 2: requestdistribution=exponential is not supported; using uniform",
        "-p: \"recordcuont=9\" is not supported and is ignored",
        "mine: line 3: \"workload=Other\" is not supported and is ignored",
    ];
    assert_eq!(workload.warnings(), expected);
}

#[test]
fn bad_values_are_named() {
    let cases = [
        ("recordcount=1,000", "-p: recordcount must be a whole number"),
        ("recordcount=0", "no records"),
        ("recordcount", "-p takes name=value"),
        ("readproportion=NaN", "readproportion must be a number"),
        ("readproportion=-1", "readproportion must be a number"),
        ("readproportion=0", "every proportion is 0"),
        ("requestdistribution=zipf", "uniform or zipfian or latest or hotspot, not \"zipf\""),
        ("insertstart=1001", "from 0 to 1000"),
        ("minscanlength=1001", "from 1 to 1000"),
        ("fieldlength=100000000", "over the limit of 512.0 MiB"),
        ("zeropadding=1021", "from 0 to 1020"),
    ];
    for (setting, expected) in cases {
        let error = Workload::open("c", &[setting]).unwrap_err();
        assert!(error.is_usage() && error.to_string().contains(expected), "{setting}: {error}");
    }
    let error = Workload::read("mine", &b"\nrecordcount=many"[..], &[]).unwrap_err();
    assert!(error.to_string().starts_with("mine: line 2: recordcount must be"), "{error}");
    assert!(Workload::open("g", &[]).unwrap_err().to_string().contains("not one of a to f"));
}
