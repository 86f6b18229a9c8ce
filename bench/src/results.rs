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
}

#[derive(Serialize, Deserialize)]
pub struct Series {
    pub case: Case,
    pub contestant: Contestant,
    /// One for each round.
    pub samples: Vec<Sample>,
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

    pub fn add(&mut self, case: Case, contestant: Contestant, sample: Sample) {
        match self
            .series
            .iter_mut()
            .find(|series| series.case == case && series.contestant == contestant)
        {
            Some(series) => series.samples.push(sample),
            None => self.series.push(Series { case, contestant, samples: vec![sample] }),
        }
    }

    pub fn rounds(
        &self,
        case: &Case,
        contestant: Contestant,
        field: fn(&Sample) -> f64,
    ) -> Option<Rounds> {
        let series = self
            .series
            .iter()
            .find(|series| series.case == *case && series.contestant == contestant)?;
        Some(Rounds(series.samples.iter().map(field).collect()))
    }

    pub fn figure(&self, name: &str) -> Option<Rounds> {
        self.figures.get(name).cloned().map(Rounds)
    }
}

/// A value from each round; never empty.
#[derive(Clone)]
pub struct Rounds(pub Vec<f64>);

impl Rounds {
    /// Ratios are taken within each round, which cancels the machine's drift.
    pub fn with(&self, other: &Self, combine: fn(f64, f64) -> f64) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(&own, &other)| combine(own, other)).collect())
    }

    pub fn over(&self, other: &Self) -> Self {
        self.with(other, |own, other| own / other)
    }

    /// The least, the median and the greatest.
    pub fn spread(&self) -> [f64; 3] {
        let mut sorted = self.0.clone();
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
