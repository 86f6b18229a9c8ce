//! The limit and the queue's shedding together, in virtual time, against models of applications.

use std::collections::VecDeque;

use wsmp_node::server::Shedding;

use super::*;

const BUDGET: u64 = 1500;

/// What became of the requests that arrived in one second.
#[derive(Clone, Copy, Debug, Default)]
struct Second {
    answered: u64,
    refused: u64,
    slowly_refused: u64,
    late: u64,
}

/// Offers `rate(second)` requests a second to an application that works on `threads` of them at
/// once, each for `work(second)` milliseconds.
fn run(
    seconds: u64,
    threads: usize,
    rate: impl Fn(u64) -> u64,
    work: impl Fn(u64) -> u64,
) -> Vec<Second> {
    let time = |millis: u64| Time::from_nanos(millis * 1_000_000);
    let mut results = vec![Second::default(); seconds as usize];
    let mut concurrency = Concurrency::default();
    let shedding = Shedding::default();
    let mut queue = VecDeque::new();
    let mut passed = VecDeque::<(u64, Passage)>::new();
    let mut running = Vec::<(u64, u64, Passage)>::new();
    for now in 0..1000 * seconds + 10 * BUDGET {
        let offered = |millis: u64| rate(now / 1000) * millis / 1000;
        if now < 1000 * seconds {
            queue.extend((offered(now)..offered(now + 1)).map(|_| now));
        }
        for (_, arrived, passage) in running.extract_if(.., |request| request.0 <= now) {
            concurrency.on_answer(time(now), passage);
            let second = &mut results[arrived as usize / 1000];
            *if now - arrived <= BUDGET { &mut second.answered } else { &mut second.late } += 1;
        }
        while let Some(&arrived) = queue.front() {
            let load = passed.len() + running.len();
            if shedding.refuses(
                time(now),
                time(arrived),
                time(arrived + BUDGET),
                concurrency.expected(),
            ) {
                results[arrived as usize / 1000].refused += 1;
                results[arrived as usize / 1000].slowly_refused += u64::from(now - arrived > 100);
            } else if concurrency.admits(load) {
                let passage =
                    Passage { at: time(now), load: load as u32 + 1, budget: BUDGET as u32 };
                passed.push_back((arrived, passage));
            } else {
                break;
            }
            queue.pop_front();
        }
        while running.len() < threads
            && let Some((arrived, passage)) = passed.pop_front()
        {
            running.push((now + work(now / 1000), arrived, passage));
        }
    }
    results
}

#[test]
fn an_overloaded_application_works_at_its_capacity_and_recovers_at_once() {
    for (threads, work, offered) in
        [(1, 20, 150), (1, 20, 250), (8, 20, 1200), (64, 400, 200), (1, 2, 2000)]
    {
        let capacity = threads as u64 * 1000 / work;
        let seconds = run(
            14,
            threads,
            |second| if second < 12 { offered } else { capacity * 2 / 5 },
            |_| work,
        );
        assert!(seconds.iter().all(|second| second.late == 0), "{seconds:?}");
        let good = |second: &Second| second.answered * 10 >= capacity * 8;
        assert!(seconds[2..12].iter().all(good), "{seconds:?}");
        assert!(seconds[9..12].iter().all(|second| second.slowly_refused == 0), "{seconds:?}");
        assert!(seconds[12].refused <= capacity / 20 && seconds[13].refused == 0, "{seconds:?}");
    }
}

#[test]
fn an_application_that_does_all_at_once_is_refused_nothing_however_slow_or_bursty() {
    for work in [1, 100, 1000] {
        let seconds =
            run(8, usize::MAX, |second| if second % 3 == 2 { 5000 } else { 10 }, |_| work);
        assert!(seconds.iter().all(|second| second.refused + second.late == 0), "{seconds:?}");
    }
}

#[test]
fn the_limit_follows_an_application_that_becomes_slower() {
    let seconds = run(12, usize::MAX, |_| 500, |second| if second < 2 { 1 } else { 600 });
    assert!(seconds[8..].iter().all(|second| second.answered == 500), "{seconds:?}");
    let seconds = run(12, 1, |_| 150, |second| if second < 4 { 20 } else { 40 });
    assert!(
        seconds[6..].iter().all(|second| second.answered >= 20 && second.late == 0),
        "{seconds:?}"
    );
}

#[test]
fn a_slow_application_that_does_all_at_once_is_not_held_to_one_request() {
    let time = |millis: u64| Time::from_nanos(millis * 1_000_000);
    let passage = |at, load| Passage { at: time(at), load, budget: BUDGET as u32 };
    let mut concurrency = Concurrency::default();
    concurrency.on_answer(time(1), passage(0, 1));
    concurrency.on_answer(time(1000), passage(0, 2));
    assert!(!concurrency.admits(1));
    for at in (1000..21_000).step_by(1000) {
        let admitted = (0..50).take_while(|&load| concurrency.admits(load)).count();
        (1..=admitted as u32)
            .for_each(|load| concurrency.on_answer(time(at + 1000), passage(at, load)));
    }
    assert!(concurrency.admits(49));
}
