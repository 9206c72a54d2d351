//! The logit model with a normal effect for each area, by maximum likelihood.
//!
//! Parameters are the coefficients and then `sigma`, the deviation of the effects. The likelihood
//! is even in `sigma`, so a variance of zero is an ordinary stationary point and needs no bound.

use std::ops::Range;

use faer::Mat;

use super::population::{Columns, Population, exponentiate, inner};
use super::quadrature::{GROUPS, Nodes, Posterior, Rule};
use crate::dense::Factor;
use crate::error::ensure;
use crate::lanes::{Lanes, vectorized};
use crate::{Control, Result};

/// Keeps a coefficient finite if its term separates the outcomes. Columns have unit mean square.
const RIDGE: f64 = 1e-7;
const LARGEST_SIGMA: f64 = 10.0;
const LARGEST_STEP: f64 = 2.0;
const MOST_STEPS: usize = 200;

pub struct Likelihood<'a> {
    sample: Population<'a>,
    x: Columns<'a>,
    rule: &'a Rule,
    /// Whether the likelihood is multiplied by `sigma`, which keeps the estimate from zero.
    adjusted: bool,
}

pub struct Fit {
    pub parameters: Vec<f64>,
    pub log_likelihood: f64,
    /// What was maximized.
    pub objective: f64,
    /// Twice the gain that a further Newton step promises.
    pub decrement: f64,
    /// For each area, the mode, mean and variance of its effect.
    pub effects: Vec<f64>,
    /// For each area, the quadrature nodes of its effect and then their weights.
    pub nodes: Vec<f64>,
    score: Vec<f64>,
    /// The information if the effects were known, and how much of it is lost because they are not.
    complete: Mat<f64>,
    missing: Mat<f64>,
}

impl Fit {
    /// The observed information, with only `share` of the loss.
    pub fn information(&self, share: f64) -> Mat<f64> {
        let size = self.score.len();
        Mat::from_fn(size, size, |i, j| self.complete[(i, j)] - share * self.missing[(i, j)])
    }

    /// Newton's step, or where the likelihood is not concave one nearer to that of EM.
    fn step(&mut self) -> Vec<f64> {
        let mut step = self.score.clone();
        let factors = [1.0, 0.99, 0.9, 0.5, 0.0].into_iter().map(|share| {
            Factor::new(&self.information(share), (0..self.score.len()).collect(), |_| 0.0)
        });
        if let Some(factor) = { factors }.find(|factor| !factor.kept().is_empty()) {
            factor.solve(&mut step);
        }
        self.decrement = inner(&step, &self.score);
        let length = step.iter().fold(LARGEST_STEP, |most, value| value.abs().max(most));
        step.iter().map(|value| value * LARGEST_STEP / length).collect()
    }
}

/// What each unit adds to the information, between coefficients and between them and `sigma`.
struct Curvatures {
    plain: Vec<f64>,
    crossed: Vec<f64>,
    of_sigma: f64,
}

impl<'a> Likelihood<'a> {
    pub fn new(sample: Population<'a>, rule: &'a Rule, adjusted: bool) -> Self {
        Self { sample, x: sample.columns(0..sample.counts.len()), rule, adjusted }
    }

    /// Climbs from `start` until a step promises less than `tolerance`.
    ///
    /// # Errors
    /// If the lengths disagree, and cancellation.
    pub fn fit(&self, y: &[f64], start: &[f64], tolerance: f64, control: &Control) -> Result<Fit> {
        let whole = y.len() == self.sample.counts.len() && start.len() == self.sample.terms + 1;
        ensure(whole, "the outcomes or parameters do not match the sample")?;
        let mut fit = self.at(y, start.to_vec());
        'steps: for _ in 0..MOST_STEPS {
            let step = fit.step();
            if fit.decrement < tolerance {
                break;
            }
            for halvings in 0..12 {
                control.check()?;
                let moved = fit.parameters.iter().zip(&step);
                let moved = moved.map(|(from, step)| from + step / f64::from(1 << halvings));
                let trial = self.at(y, moved.collect());
                // The last steps gain less than rounding and the quadrature can resolve.
                if trial.objective > fit.objective || (fit.decrement < 1e-6 && halvings == 0) {
                    fit = trial;
                    continue 'steps;
                }
            }
            break;
        }
        fit.step();
        Ok(fit)
    }

    fn at(&self, y: &[f64], mut parameters: Vec<f64>) -> Fit {
        let width = self.sample.terms;
        let sigma = parameters[width].abs().min(LARGEST_SIGMA);
        parameters[width] = sigma;
        let mut odds = self.x.fitted(&parameters);
        let mut fit = Fit {
            log_likelihood: inner(y, &odds),
            objective: -RIDGE / 2.0 * inner(&parameters, &parameters),
            decrement: f64::INFINITY,
            effects: Vec::with_capacity(3 * self.sample.areas()),
            nodes: Vec::new(),
            score: parameters.iter().map(|value| -RIDGE * value).collect(),
            complete: Mat::new(),
            missing: Mat::zeros(width + 1, width + 1),
            parameters,
        };
        exponentiate(&mut odds);
        let mut units = Curvatures { plain: Vec::new(), crossed: Vec::new(), of_sigma: 0.0 };
        let mut scores = vec![Nodes::default(); width + 1];
        vectorized(
            #[inline(always)]
            || {
                for rows in (0..self.sample.areas()).map(|area| self.sample.rows(area)) {
                    let successes = y[rows.clone()].iter().sum();
                    let effect = Posterior::new(self.rule, &odds[rows.clone()], successes, sigma);
                    self.score_area(&effect, rows, y, &odds, &mut scores, &mut units);
                    add_area(&mut fit, &effect, &mut scores, sigma);
                }
            },
        );
        fit.complete = self.x.gram(&units.plain, width + 1);
        for (j, value) in self.x.project(&units.crossed).into_iter().enumerate() {
            (fit.complete[(width, j)], fit.complete[(j, width)]) = (value, value);
            fit.complete[(j, j)] += RIDGE;
        }
        fit.complete[(width, width)] = units.of_sigma + RIDGE;
        fit.objective += fit.log_likelihood;
        if self.adjusted {
            fit.objective += sigma.ln();
            fit.score[width] += sigma.recip();
            fit.complete[(width, width)] += sigma.powi(-2);
        }
        fit
    }

    /// Sets `scores` to the area's score at each node.
    #[inline(always)]
    fn score_area(
        &self,
        effect: &Posterior,
        rows: Range<usize>,
        y: &[f64],
        odds: &[f64],
        scores: &mut [Nodes],
        units: &mut Curvatures,
    ) {
        scores.fill(Nodes::default());
        let mut of_sigma = Lanes::ZERO;
        for row in rows {
            let (mut plain, mut crossed) = (Lanes::ZERO, Lanes::ZERO);
            for g in 0..GROUPS {
                let scaled = effect.factors[g] * odds[row];
                let failure = Lanes::splat(1.0) / (scaled + 1.0);
                let residual = Lanes::splat(y[row]) - scaled * failure;
                let variance = effect.weights[g] * (scaled * failure) * failure;
                plain += variance;
                crossed += variance * effect.z[g];
                of_sigma += variance * effect.z[g] * effect.z[g];
                for (score, column) in scores.iter_mut().zip(&self.x.0) {
                    score[g] += residual * column[row];
                }
                scores[self.sample.terms][g] += residual * effect.z[g];
            }
            units.plain.push(plain.sum());
            units.crossed.push(crossed.sum());
        }
        units.of_sigma += of_sigma.sum();
    }
}

/// The mean of the scores is the likelihood's, and their variance is the information lost.
#[inline(always)]
fn add_area(fit: &mut Fit, effect: &Posterior, scores: &mut [Nodes], sigma: f64) {
    fit.log_likelihood += effect.log_mass;
    for j in 0..scores.len() {
        let mean = effect.expect(&scores[j]);
        fit.score[j] += mean;
        for group in &mut scores[j] {
            *group = *group - mean;
        }
        for i in 0..=j {
            fit.missing[(j, i)] += effect.expect(&times(&scores[i], &scores[j]));
            fit.missing[(i, j)] = fit.missing[(j, i)];
        }
    }
    let mean = effect.expect(&effect.z);
    let variance = effect.expect(&times(&effect.z, &effect.z)) - mean * mean;
    fit.effects.extend([sigma * effect.mode, sigma * mean, sigma * sigma * variance]);
    fit.nodes.extend(effect.z.iter().flat_map(|z| (*z * sigma).0));
    fit.nodes.extend(effect.weights.iter().flat_map(|weights| weights.0));
}

#[inline(always)]
fn times(a: &Nodes, b: &Nodes) -> Nodes {
    let mut product = *a;
    for g in 0..GROUPS {
        product[g] = a[g] * b[g];
    }
    product
}
