//! What a run measured, and ratios of it.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::plan::{Case, Contestant};

/// One measurement. The names are those of `wsmp bench --json`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Sample {
    pub requests_per_second: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    /// Every request made, warm-up included.
    pub completed: u64,
    /// The CPU time of both ends, for each request.
    #[serde(default)]
    pub cpu_us: f64,
    /// The percent of a core that the server and the client used; of daemons, the nodes alone.
    #[serde(default)]
    pub cpu_percent: [f64; 2],
}

#[derive(Serialize, Deserialize)]
pub struct Series {
    pub case: Case,
    pub contestant: Contestant,
    /// Whether idle-priority spinners kept the cores awake.
    pub spinners: bool,
    /// One for each round, or why that failed.
    pub samples: Vec<Result<Sample, String>>,
}

impl Series {
    /// `None` if every round failed.
    fn rounds(&self, field: fn(&Sample) -> f64) -> Option<Rounds> {
        Rounds::of(self.samples.iter().map(|sample| sample.as_ref().map_or(f64::NAN, field)))
    }

    /// Higher is better.
    fn merit(&self) -> Option<f64> {
        let field: fn(&Sample) -> f64 = match self.case.is_about_latency() {
            true => |sample| -sample.p50_us,
            false => |sample| sample.requests_per_second,
        };
        self.rounds(field).map(|rounds| rounds.median())
    }
}

#[derive(Serialize, Deserialize)]
pub struct Results {
    pub cpu: String,
    pub kernel: String,
    pub seconds: f64,
    pub series: Vec<Series>,
    /// The in-memory and idle figures, by name.
    pub figures: BTreeMap<String, Vec<f64>>,
}

impl Results {
    pub fn new(seconds: f64) -> Result<Self> {
        let cpus = std::fs::read_to_string("/proc/cpuinfo")?;
        let cpu = cpus
            .lines()
            .find_map(|line| Some(line.strip_prefix("model name")?.split_once(": ")?.1));
        let release = std::fs::read_to_string("/proc/sys/kernel/osrelease")?;
        let kernel = release.trim().split('-').next().unwrap_or_default().to_owned();
        Ok(Self {
            cpu: cpu.unwrap_or("unknown").to_owned(),
            kernel,
            seconds,
            series: Vec::new(),
            figures: BTreeMap::new(),
        })
    }

    pub fn add(
        &mut self,
        case: &Case,
        contestant: Contestant,
        spinners: bool,
        sample: Result<Sample, String>,
    ) {
        let is_it = |series: &&mut Series| {
            (&series.case, series.contestant, series.spinners) == (case, contestant, spinners)
        };
        match self.series.iter_mut().find(is_it) {
            Some(series) => series.samples.push(sample),
            None => self.series.push(Series {
                case: case.clone(),
                contestant,
                spinners,
                samples: vec![sample],
            }),
        }
    }

    /// The rounds with spinners or those without, whichever suited the contestant better.
    pub fn rounds(
        &self,
        case: &Case,
        contestant: Contestant,
        field: fn(&Sample) -> f64,
    ) -> Option<Rounds> {
        let both = self
            .series
            .iter()
            .filter(|series| series.case == *case && series.contestant == contestant);
        let rated = both.filter_map(|series| Some((series.merit()?, series)));
        rated.max_by(|one, other| one.0.total_cmp(&other.0))?.1.rounds(field)
    }

    pub fn figure(&self, name: &str) -> Option<Rounds> {
        self.figures.get(name).cloned().map(Rounds)
    }
}

/// A value from each round, which is NaN if the round failed. At least one did not.
#[derive(Clone)]
pub struct Rounds(Vec<f64>);

impl Rounds {
    fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        Some(Self(values.collect())).filter(|rounds| rounds.0.iter().any(|value| !value.is_nan()))
    }

    /// Ratios are taken within each round, which cancels the machine's drift.
    pub fn with(&self, other: &Self, combine: impl Fn(f64, f64) -> f64) -> Option<Self> {
        Self::of(self.0.iter().zip(&other.0).map(|(&own, &other)| combine(own, other)))
    }

    pub fn over(&self, other: &Self) -> Option<Self> {
        self.with(other, |own, other| own / other)
    }

    /// The least, the median and the greatest.
    pub fn spread(&self) -> [f64; 3] {
        let mut sorted: Vec<_> = self.0.iter().copied().filter(|value| !value.is_nan()).collect();
        sorted.sort_by(f64::total_cmp);
        [
            sorted[0],
            sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2]),
            sorted[sorted.len() - 1],
        ]
    }

    pub fn median(&self) -> f64 {
        self.spread()[1]
    }
}
