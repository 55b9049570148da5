//! Figures in the form that benches/README.md shows them.

/// The median and the range of one figure over several rounds.
#[derive(Clone, Copy)]
pub struct Summary {
    pub median: f64,
    lowest: f64,
    highest: f64,
}

impl Summary {
    pub fn of(rounds: impl IntoIterator<Item = f64>) -> Summary {
        let mut rounds: Vec<_> = rounds.into_iter().collect();
        let [lowest, median, highest] = [0.0, 0.5, 1.0].map(|share| quantile(&mut rounds, share));
        Summary { median, lowest, highest }
    }

    /// Divides each round by the same round of `reference`, when the machine was in much the same state.
    pub fn of_ratios(rounds: &[f64], reference: &[f64]) -> Summary {
        Summary::of(rounds.iter().zip(reference).map(|(round, reference)| round / reference))
    }

    /// Such as `198k (190–205)`, where `unit` is 1e3 and `suffix` is "k". If all rounds are equal there is no range.
    pub fn format(self, unit: f64, decimals: usize, suffix: &str) -> String {
        let [median, lowest, highest] =
            [self.median, self.lowest, self.highest].map(|figure| format!("{:.decimals$}", figure / unit));
        if self.lowest == self.highest {
            format!("{median}{suffix}")
        } else {
            format!("{median}{suffix} ({lowest}–{highest})")
        }
    }

    /// Formats seconds in the unit that suits the median, such as `14.3 ms (13.1–27.7)`.
    pub fn format_time(self) -> String {
        let (unit, suffix) = match self.median {
            1.0.. => (1.0, " s"),
            1e-3.. => (1e-3, " ms"),
            1e-5.. => (1e-6, " µs"),
            _ => (1e-9, " ns"),
        };
        let decimals = match self.median / unit {
            100.0.. => 0,
            10.0.. => 1,
            _ => 2,
        };
        self.format(unit, decimals, suffix)
    }
}

/// The value that `share` of the samples do not exceed.
pub fn quantile<T: Copy + PartialOrd>(samples: &mut [T], share: f64) -> T {
    let index = ((samples.len() - 1) as f64 * share) as usize;
    *samples.select_nth_unstable_by(index, |one, other| one.partial_cmp(other).unwrap()).1
}

/// Such as `1,080,000`.
pub fn with_commas(count: usize) -> String {
    if count < 1_000 { count.to_string() } else { format!("{},{:03}", with_commas(count / 1_000), count % 1_000) }
}
