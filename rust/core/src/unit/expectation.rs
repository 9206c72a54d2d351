//! The mean and the variance of an area's total under normal errors, with no simulation.

use rayon::prelude::*;

use super::draws::{Draws, Local};
use super::population::Population;
use super::special::{normal_below, normal_density};
use super::transform::Transform;
use crate::error::ensure;
use crate::lanes::{LANES, Lanes, exp, vectorized};
use crate::{Control, Result};

/// The highest power of a poverty gap, doubled for its variance, and one more for power zero.
const ORDERS: usize = 5;

/// What each unit adds to a total.
#[derive(Clone, Copy, Debug)]
pub enum Form {
    Value,
    /// `(1 - y / line)^alpha` below the line. Of zeros and ones, it counts the zeros.
    Poverty {
        line: f64,
        alpha: usize,
    },
}

impl Form {
    fn is_closed(self, transform: Transform) -> bool {
        match (self, transform) {
            (_, Transform::Ranks(_)) | (Self::Poverty { .. }, Transform::Poisson) => false,
            (Self::Poverty { alpha: 0, .. }, _) => true,
            (_, Transform::Power { .. }) | (Self::Poverty { .. }, Transform::Logit) => false,
            (Self::Poverty { alpha, .. }, _) => 2 * alpha < ORDERS,
            (Self::Value, _) => true,
        }
    }
}

/// For each area, draw and form: the expected weighted total, then its variance if that is wanted.
///
/// # Errors
/// If the arguments do not fit together, a form is not closed, or `control` cancels.
pub fn expectations(
    population: &Population,
    draws: &Draws,
    forms: &[Form],
    with_variance: bool,
    control: &Control,
) -> Result<Vec<f64>> {
    draws.check(population)?;
    let closed = |&power| forms.iter().all(|form| form.is_closed(draws.scale.with_power(power)));
    let normal = draws.pool.is_none()
        && draws.terms.is_empty()
        && draws.spread.is_none()
        && draws.nonzero.is_none();
    ensure(normal && !forms.is_empty() && draws.powers.iter().all(closed), "no closed form")?;
    let width = 2 * forms.len();
    let mut out = vec![0.0; population.areas() * draws.count() * width];
    out.par_chunks_mut(draws.count() * width).enumerate().try_for_each(|(area, out)| {
        let (x, mut masses) = (population.columns(population.rows(area)), population.masses(area));
        let sizes = masses.iter().zip(&population.sizes[population.rows(area)]);
        let mut squares: Vec<f64> = sizes.map(|(mass, size)| mass * size).collect();
        let length = masses.len().next_multiple_of(LANES);
        masses.resize(length, 0.0);
        squares.resize(length, 0.0);
        let (mut means, mut sums) = (Vec::new(), vec![Lanes::ZERO; width]);
        for (draw, out) in out.chunks_mut(width).enumerate() {
            control.check()?;
            let local = draws.local(population, draw, area);
            x.predict(local.beta, local.effect, &mut means);
            means.resize(length, 0.0);
            sums.fill(Lanes::ZERO);
            vectorized(
                #[inline(always)]
                || add_rows([&means, &masses, &squares], &local, forms, with_variance, &mut sums),
            );
            out.iter_mut().zip(&sums).for_each(|(out, sum)| *out = sum.sum());
        }
        Ok(())
    })?;
    Ok(out)
}

/// `rows` are each row's mean on the model's scale, its weight, and its units' squared weights.
#[inline(always)]
fn add_rows(rows: [&[f64]; 3], local: &Local, forms: &[Form], variance: bool, sums: &mut [Lanes]) {
    let normal = Normal { transform: local.transform, deviation: local.deviations[0] };
    let cut = |form: &Form| match form {
        Form::Poverty { line, .. } => local.transform.forward(*line),
        Form::Value => 0.0,
    };
    let cuts: Vec<f64> = forms.iter().map(cut).collect();
    let nodes = if let Transform::Logit = local.transform { normal.nodes() } else { Vec::new() };
    let [means, weights, squares] = rows.map(|values| values.as_chunks::<LANES>().0);
    for ((&mean, &weights), &squares) in means.iter().zip(weights).zip(squares) {
        let mean = Lanes(mean);
        // Forms with one line share its partial moments.
        let mut shortfall: Option<Shortfall> = None;
        for (at, &form) in forms.iter().enumerate() {
            let (first, spread) = match form {
                _ if !nodes.is_empty() => {
                    let sign = if let Form::Value = form { 1.0 } else { -1.0 };
                    chance((mean * sign).exp(), &nodes)
                }
                Form::Value => normal.value(mean),
                Form::Poverty { line, alpha } => {
                    if shortfall.as_ref().is_none_or(|known| known.line != line) {
                        shortfall = Some(Shortfall::new(normal, line, cuts[at], mean));
                    }
                    let Some(known) = &mut shortfall else { continue };
                    let first = known.moment(alpha);
                    let second = if variance { known.moment(2 * alpha) } else { Lanes::ZERO };
                    (first, (second - first * first).max(Lanes::ZERO))
                }
            };
            sums[2 * at] += first * Lanes(weights);
            sums[2 * at + 1] += spread * Lanes(squares);
        }
    }
}

/// The mean and variance of an outcome whose odds are multiplied by a factor from `nodes`.
#[inline(always)]
fn chance(odds: Lanes, nodes: &[(f64, f64)]) -> (Lanes, Lanes) {
    let mut chance = Lanes::ZERO;
    for &(factor, weight) in nodes {
        chance += odds * (factor * weight) / (odds * factor + 1.0);
    }
    (chance, chance - chance * chance)
}

/// A value whose transform is normal.
#[derive(Clone, Copy)]
struct Normal<'a> {
    transform: Transform<'a>,
    deviation: f64,
}

impl Normal<'_> {
    /// The exponential of its error, with weights: the trapezoid rule, which is right to 1e-5 here.
    fn nodes(self) -> Vec<(f64, f64)> {
        let step = (1.2 / self.deviation).clamp(0.05, 0.9);
        let reach =
            ((4.0 + self.deviation.min(6.0)) / step) as i32 * i32::from(self.deviation > 0.0);
        let scores = (-reach..=reach).map(|node| f64::from(node) * step);
        let total: f64 = scores.clone().map(|z| exp(-z * z / 2.0)).sum();
        scores.map(|z| (exp(z * self.deviation), exp(-z * z / 2.0) / total)).collect()
    }

    /// Its mean and variance.
    #[inline(always)]
    fn value(self, mean: Lanes) -> (Lanes, Lanes) {
        let variance = self.deviation * self.deviation;
        let (shift, counting) = match self.transform {
            Transform::Log { shift } => (shift, 0.0),
            Transform::Poisson => (0.0, 1.0),
            _ => return (mean, Lanes::splat(variance)),
        };
        let shifted = (mean + variance / 2.0).exp();
        (shifted - shift, shifted * (shifted * libm::expm1(variance) + counting))
    }
}

/// The moments of `max(1 - y / line, 0)`, worked out as they are asked for.
struct Shortfall<'a> {
    normal: Normal<'a>,
    line: f64,
    /// The line in standard deviations above the mean.
    score: Lanes,
    /// Below the line, the moments of `(y + shift) / (line + shift)` under the log, and otherwise
    /// of the distance to the line in standard deviations.
    partial: [Lanes; ORDERS],
    known: usize,
}

impl<'a> Shortfall<'a> {
    #[inline(always)]
    fn new(normal: Normal<'a>, line: f64, cut: f64, mean: Lanes) -> Self {
        let score = (Lanes::splat(cut) - mean) * normal.deviation.recip();
        let score = score.max(Lanes::splat(-1e30)).min(Lanes::splat(1e30));
        Self { normal, line, score, partial: [normal_below(score); ORDERS], known: 1 }
    }

    #[inline(always)]
    fn moment(&mut self, order: usize) -> Lanes {
        while self.known <= order {
            self.partial[self.known] = self.next_partial();
            self.known += 1;
        }
        let (mut sum, mut unit) = (self.partial[order], self.normal.deviation);
        if let Transform::Log { shift } = self.normal.transform {
            let mut binomial = 1.0;
            (sum, unit) = (Lanes::ZERO, self.line + shift);
            for k in 0..=order {
                sum += self.partial[k] * binomial;
                binomial *= -((order - k) as f64) / (k + 1) as f64;
            }
        }
        for _ in 0..order {
            sum = sum * (unit / self.line);
        }
        sum.max(Lanes::ZERO)
    }

    #[inline(always)]
    fn next_partial(&self) -> Lanes {
        let (k, score) = (self.known, self.score);
        match (self.normal.transform, k) {
            (Transform::Log { .. }, _) => {
                let tilt = k as f64 * self.normal.deviation;
                (score * -tilt + tilt * tilt / 2.0).exp() * normal_below(score - tilt)
            }
            (_, 1) => score * self.partial[0] + normal_density(score),
            _ => score * self.partial[k - 1] + self.partial[k - 2] * (k - 1) as f64,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Scale;
    use super::*;
    use crate::random::stream;

    /// Of one unit whose mean on the model's scale is 1.3.
    fn moments(scale: Scale, deviation: f64, form: Form) -> Vec<f64> {
        let (one, offsets) = (&[1.0], &[0, 1]);
        let unit = Population { x: one, terms: 1, offsets, counts: one, sizes: one, keys: &[0] };
        let (powers, beta, effects, deviations) = (&[0.0], &[1.1], &[0.2], &[deviation]);
        let draws =
            Draws { scale, powers, beta, effects, deviations, streams: &[0], ..Draws::default() };
        expectations(&unit, &draws, &[form], true, &Control::default()).unwrap()
    }

    fn integral(deviation: f64, function: impl Fn(f64) -> f64) -> f64 {
        let density = |e: f64| (-e * e / 2.0).exp() / std::f64::consts::TAU.sqrt() / 1e3;
        let errors = (-8_000..8_000).map(|step| f64::from(step) / 1e3);
        errors.map(|e| density(e) * function(1.3 + deviation * e)).sum()
    }

    #[test]
    fn closed_forms_agree_with_numerical_integration() {
        let log = Scale::BoxCox { shift: 0.5, ceiling: f64::INFINITY };
        for (scale, alpha) in [log, Scale::Identity].into_iter().flat_map(|s| [(s, 1), (s, 2)]) {
            let moment = |power: usize| {
                integral(0.6, |z| {
                    let mut y = [z];
                    scale.with_power(0.0).realize(&mut y, &mut stream(&[]));
                    (1.0 - y[0] / 2.0).max(0.0).powi(power as i32)
                })
            };
            let got = moments(scale, 0.6, Form::Poverty { line: 2.0, alpha });
            assert!((got[0] - moment(alpha)).abs() < 1e-7);
            assert!((got[1] - moment(2 * alpha) + moment(alpha).powi(2)).abs() < 1e-7);
        }
        for deviation in [0.0, 0.3, 1.5, 4.0] {
            let exact = integral(deviation, |z| 1.0 / (1.0 + (-z).exp()));
            assert!((moments(Scale::Logit, deviation, Form::Value)[0] - exact).abs() < 1e-5);
        }
    }
}
