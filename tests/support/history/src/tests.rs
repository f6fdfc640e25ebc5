//! Tests of the checker: small histories with known verdicts, and random ones compared with a brute-force search.

use ViolationKind::*;
use fastrand::Rng;

use super::*;

/// Checks operations that are separated by `;` and written as `CALLED RETURNED WORDS`. `x=1` reads and `x:1`
/// writes. The value `-` is absent, `+` is present, and a return time of `?` is an unknown outcome.
fn verdict(lines: &str) -> Result<(), ViolationKind> {
    check(&lines.split(';').map(parse).collect::<Vec<_>>(), 10_000).map_err(|violation| violation.kind)
}

fn parse(line: &str) -> Operation {
    let words: Vec<_> = line.split_whitespace().collect();
    let pairs = |mark| words.iter().filter_map(move |word| word.split_once(mark));
    let seen = |value: &str| if value == "+" { Seen::Present } else { value.parse().ok().into() };
    let action = match words[2] {
        "flush" => Action::Flush,
        "crash" => Action::Crash,
        way @ ("up" | "down") => Action::Scan {
            start: b"b".to_vec(),
            end: Some(b"y".to_vec()),
            reverse: way == "down",
            pairs: pairs('=').map(|(key, value)| (key.into(), value.parse().unwrap())).collect(),
        },
        _ => Action::Atomic {
            reads: pairs('=').map(|(key, value)| (key.into(), seen(value))).collect(),
            writes: pairs(':').map(|(key, value)| (key.into(), value.parse().ok())).collect(),
        },
    };
    Operation { process: 0, called: words[0].parse().unwrap(), returned: words[1].parse().ok(), action }
}

#[test]
fn reads_follow_real_time() {
    assert_eq!(verdict("1 9 x:1; 2 3 x=-; 4 5 x=1; 6 7 x=+ x:-; 10 11 x=-"), Ok(()));
    assert_eq!(verdict("1 2 x:1; 2 3 x=-"), Ok(()), "equal moments overlap");
    assert_eq!(verdict("1 9 x:1; 2 3 x=1; 4 5 x=-"), Err(NoOrder));
    assert_eq!(verdict("1 2 x:1; 3 4 x:2; 5 6 x=1"), Err(NoOrder));
    assert_eq!(verdict("1 2 x=1; 3 4 x:1"), Err(NoOrder));
    assert_eq!(verdict("1 2 x:1; 3 4 y=1"), Err(FromNowhere));
    assert_eq!(verdict("1 2 x:1; 3 4 x:2; 5 6 x:1; 7 8 x=1"), Ok(()));
}

#[test]
fn an_unknown_outcome_happens_once_or_never() {
    assert_eq!(verdict("1 ? x:1; 2 3 x=-"), Ok(()));
    assert_eq!(verdict("1 ? x:1; 2 3 x:2; 4 5 x=2; 6 7 x=1"), Ok(()));
    assert_eq!(verdict("1 ? x:1; 2 3 x=+ x:-"), Ok(()));
    assert_eq!(verdict("1 ? x:1; 2 ? x=1 x:2; 3 4 x=2"), Ok(()));
    assert_eq!(verdict("1 ? x:1; 2 3 x=1; 4 5 x:2; 6 7 x=1"), Err(NoOrder));
    assert_eq!(verdict("1 ? x:-; 2 3 x:1; 4 5 x=-; 6 7 x:2; 8 9 x=-"), Err(NoOrder));
    assert_eq!(verdict("1 2 x:1; 3 ? x=- x:2; 4 5 x=2"), Err(NoOrder));
}

#[test]
fn transactions_show_no_anomaly() {
    assert_eq!(verdict("1 5 x=- y=- x:1; 2 6 x=1 y=- y:2; 7 8 x=1 y=2"), Ok(()));
    assert_eq!(verdict("1 5 x=- x:1; 2 6 x=- x:2"), Err(NoOrder), "lost update");
    assert_eq!(verdict("1 5 y=- x:1; 2 6 x=- y:2"), Err(NoOrder), "write skew");
    assert_eq!(verdict("1 5 x:1 y:2; 2 6 x=1 y=-"), Err(NoOrder), "read skew");
    assert_eq!(verdict("1 ? x:1 y:2; 2 3 x=1; 4 5 y=-"), Err(NoOrder), "half a commit");
    assert_eq!(verdict("1 9 x=- y:1; 2 3 x:2; 4 5 x=2 y=-"), Err(NoOrder), "read-only anomaly");
}

#[test]
fn a_scan_has_every_key_that_was_there_throughout() {
    assert_eq!(verdict("1 2 a:1; 1 2 b:1; 1 2 y:1; 4 5 c:2; 3 6 up b=1; 7 8 down c=2 b=1"), Ok(()));
    assert_eq!(verdict("1 2 b:1; 4 5 b:2; 3 6 up"), Err(NoOrder));
    assert_eq!(verdict("1 2 b:1; 3 4 up b=1 b=1"), Err(Disorder));
    assert_eq!(verdict("1 2 b:1 c:2; 3 4 down b=1 c=2"), Err(Disorder));
    assert_eq!(verdict("1 2 y:1; 3 4 up y=1"), Err(Disorder));
    assert_eq!(verdict("3 4 up c=1"), Err(FromNowhere));
}

#[test]
fn a_crash_undoes_only_what_was_not_flushed() {
    assert_eq!(verdict("1 2 x:1; 3 4 flush; 5 6 x:2; 7 8 x=2; 9 10 crash; 11 12 x=1"), Ok(()));
    assert_eq!(verdict("1 2 x:1; 3 4 flush; 5 6 x:2; 9 10 crash; 11 12 x=-"), Err(NoOrder));
    assert_eq!(verdict("1 2 x:1; 3 ? flush; 9 10 crash; 11 12 x=-"), Ok(()));
    assert_eq!(verdict("1 2 x:1; 3 4 crash; 5 6 x=-; 7 8 x=1"), Err(NoOrder));
    assert_eq!(verdict("1 2 crash; 3 4 x:1; 5 6 x=-"), Err(NoOrder));
    assert_eq!(verdict("1 2 x:1; 3 4 crash; 5 6 flush; 7 8 x=-; 9 10 crash; 11 12 x=1"), Err(NoOrder));
}

#[test]
fn running_out_of_steps_is_no_pass() {
    let writes: String = (0..20).map(|value| format!("1 2 x:{value};")).collect();
    assert_eq!(verdict(&format!("{writes} 3 4 x=-")), Err(Undecided));
}

#[test]
fn a_long_write_across_a_crash_does_not_multiply_the_search() {
    let linked: String = (0..12).map(|key| format!(" y{key}:0")).collect();
    let others: String = (0..12).map(|key| format!("9 10 y{key}:1;")).collect();
    assert_eq!(
        verdict(&format!("1 2 x:0{linked}; 3 99 x:1; 4 5 crash; 7 8 x:2; {others} 90 91 x=1")),
        Ok(())
    );
}

#[test]
fn unknown_writes_that_nobody_read_do_not_multiply_the_search() {
    let keys = || (0..16).map(|key| format!("y{key}"));
    let linked: String = keys().map(|key| format!(" {key}:-")).collect();
    let unknown: String = keys().map(|key| format!("3 ? {key}:1;")).collect();
    let present: String = keys().map(|key| format!("; 8 9 {key}=+")).collect();
    assert_eq!(verdict(&format!("1 2 x:1{linked}; {unknown} 5 6 x=1 {present}")), Ok(()));
    assert_eq!(verdict(&format!("1 2 x:1{linked}; {unknown} 5 6 x=- {present}")), Err(NoOrder));
    assert_eq!(verdict("1 ? y:1; 1 ? x:1; 2 3 x=+ y=+"), Ok(()));
    assert_eq!(verdict("1 ? x:1; 2 3 x=+; 4 5 x:-; 6 7 crash; 8 9 x=+"), Ok(()));
}

#[test]
fn any_crash_before_a_read_ends_may_bring_its_value_back() {
    assert_eq!(verdict("1 2 x:1; 3 4 crash; 5 6 x=1 x:2; 7 20 x=1; 8 9 x=2; 10 11 crash"), Ok(()));
    assert_eq!(verdict("1 2 x:1; 3 4 crash; 5 6 x=1 x:2; 7 9 x=1; 8 9 x=2; 10 11 crash"), Err(NoOrder));
    assert_eq!(verdict("1 2 x:1; 3 4 x:2; 5 30 crash; 6 7 x=2; 8 9 x=1; 10 11 crash"), Ok(()));
}

#[test]
fn long_reads_do_not_multiply_the_search() {
    let reads = "3 99 y=2;".repeat(30);
    assert_eq!(verdict(&format!("1 2 x:1 y:2; {reads} 4 5 x=-")), Err(NoOrder));
}

#[test]
fn a_misplaced_step_that_one_key_reveals_does_not_multiply_the_search() {
    let linked: String = (0..12).map(|key| format!(" y{key}:0")).collect();
    let others: String = (0..12).map(|key| format!("9 10 y{key}:1;")).collect();
    for ambiguous in [
        "3 50 x:1; 4 5 crash; 7 8 x=0 x:2; 60 61 flush; 62 63 crash; 90 91 x=1",
        "3 50 x:-; 4 50 x=+ x:-; 6 7 x:1; 20 21 x:2; 22 23 x=-; 24 25 x:3; 60 61 x=-",
    ] {
        let history = Vec::from_iter(format!("1 2 x:0{linked}; {others} {ambiguous}").split(';').map(parse));
        let unpruned = super::check_group(&partition::by_keys(&history).unwrap()[0], 100_000, false);
        assert_eq!(unpruned.unwrap_err().kind, Undecided, "{ambiguous}");
        assert_eq!(check(&history, 100_000), Ok(()), "{ambiguous}");
    }
}

#[test]
fn a_violation_that_pruning_finds_has_its_evidence() {
    let linked: String = (0..20).map(|key| format!(" y{key}:0")).collect();
    let others: String = (0..20).map(|key| format!("9 10 y{key}:1;")).collect();
    let history =
        Vec::from_iter(format!("1 2 x:0{linked}; {others} 20 21 x:1; 22 23 x=-").split(';').map(parse));
    let violation = check(&history, 100_000).unwrap_err();
    assert_eq!((violation.kind, violation.evidence.last()), (NoOrder, history.last()));
}

/// For `x` and `y`: every value since the last flush, with the present one last.
type Pasts = [Vec<Option<u64>>; 2];

fn at(key: &Key) -> usize {
    usize::from(key[0] - b'x')
}

/// The states that `action` can lead to. There are none if its reads do not hold.
fn outcomes(action: &Action, mut pasts: Pasts) -> Vec<Pasts> {
    let now = pasts.each_ref().map(|past| past[past.len() - 1]);
    let holds = |(key, seen): &(Key, Seen)| {
        *seen == now[at(key)].into() || *seen == Seen::Present && now[at(key)].is_some()
    };
    match action {
        Action::Flush => vec![now.map(|value| vec![value])],
        Action::Crash => {
            let back = |key: usize| pasts[key].iter().map(move |value| (key, *value));
            let with = |(key, value): (usize, _)| [&pasts[key][..], &[value]].concat();
            back(0).flat_map(|x| back(1).map(move |y| [x, y].map(with))).collect()
        }
        _ if action.reads().iter().all(holds) => {
            action.writes().iter().for_each(|(key, new)| pasts[at(key)].push(*new));
            vec![pasts]
        }
        _ => Vec::new(),
    }
}

/// Tries every order of `rest`, with nothing worked out beforehand.
fn has_an_order(rest: &[&Operation], pasts: &Pasts) -> bool {
    let goes_first = |(index, next): (usize, &&Operation)| {
        let mut rest = rest.to_vec();
        rest.remove(index);
        rest.iter().all(|other| other.returned.is_none_or(|end| end >= next.called))
            && outcomes(&next.action, pasts.clone()).iter().any(|pasts| has_an_order(&rest, pasts))
    };
    rest.iter().all(|operation| operation.returned.is_none()) || rest.iter().enumerate().any(goes_first)
}

fn random_atomic(random: &mut Rng, number: u64, pasts: &Pasts) -> Action {
    let (mut reads, mut writes) = (Vec::new(), Vec::new());
    // The first operation uses both keys, so that they form one group and share each crash and flush.
    let keys = if number == 0 { b"xy" } else { [&b"x"[..], b"y", b"xy"][random.usize(..3)] };
    for key in keys.iter().map(|&key| vec![key]) {
        let (role, now) = (random.u8(..3), *pasts[at(&key)].last().unwrap());
        let is_vague = now.is_some() && random.u8(..5) == 0;
        reads.extend((role != 0).then(|| (key.clone(), if is_vague { Seen::Present } else { now.into() })));
        let new = (random.u8(..4) > 0).then_some(if random.u8(..10) > 0 { number } else { 0 });
        writes.extend((role != 1).then_some((key, new)));
    }
    Action::Atomic { reads, writes }
}

/// A history from a real sequential execution. Its times are widened, and sometimes moved so that it may become
/// invalid.
fn random_history(random: &mut Rng) -> Vec<Operation> {
    let (mut pasts, is_lossy) = ([vec![None], vec![None]], random.bool());
    let operation = |number: u64| {
        let action = match random.u8(..7) {
            0 if is_lossy && number > 0 => Action::Crash,
            1 if is_lossy && number > 0 => Action::Flush,
            _ => random_atomic(random, number, &pasts),
        };
        pasts = random.choice(outcomes(&action, pasts.clone())).unwrap();
        let moment = 10 + if random.u8(..6) > 0 { 2 * number } else { random.u64(..14) };
        let returned = (random.u8(..6) > 0).then(|| moment + random.u64(..6));
        Operation { process: 0, called: moment - random.u64(..6), returned, action }
    };
    (0..7).map(operation).collect()
}

#[test]
fn the_shortcuts_never_change_the_verdict() {
    let (mut random, mut accepted) = (Rng::with_seed(1), 0);
    for _ in 0..20_000 {
        let history = random_history(&mut random);
        let is_sound = has_an_order(&Vec::from_iter(&history), &[vec![None], vec![None]]);
        let group = &partition::by_keys(&history).unwrap()[0];
        for is_pruned in [false, true] {
            assert_eq!(
                super::check_group(group, 1_000_000, is_pruned).is_ok(),
                is_sound,
                "{is_pruned} {history:#?}"
            );
        }
        accepted += usize::from(is_sound);
    }
    assert!((4000..19_000).contains(&accepted), "{accepted}");
}
