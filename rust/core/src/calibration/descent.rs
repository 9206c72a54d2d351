//! The search for one unit's multipliers.
//!
//! It asks for what it needs and is told the answer, so that one pass can serve many searches.
//! It takes cheap quasi-Newton (L-BFGS) steps while they make headway, and asks for the true
//! Hessian when they do not. The line search uses slopes alone: with large multipliers, the dual's
//! value has too few digits left to compare.

use faer::Mat;

use super::aim::Aim;
use super::link::largest;
use super::newton::boxed_step;
use super::shared::Shared;
use crate::dense::{Factor, add_scaled, dot};
use crate::lanes::vectorized;

const MOST_STEPS: u32 = 400;
const MOST_TRIALS: u32 = 40;
/// Steps without a new best after which a search at the limit of precision gives up.
const PATIENCE: u32 = 6;
/// Fresh Hessians after which an area is taken to need one at every step.
const MOST_REFRESHES: u32 = 5;
/// The effort after which a search that is not patient gives up. A Hessian counts one, and more if
/// its step had to be cut short.
const MOST_EFFORT: u32 = 14;
/// Quasi-Newton steps go on while this many of them cut the error to [`HEADWAY`] of what it was.
const WINDOW: usize = 4;
const HEADWAY: f64 = 0.6;
/// They also end at an error this many times the best.
const LOST: f64 = 3.0;
/// As shares of the size: the least error from which to step in single precision, and the least
/// goal that it can be trusted to meet.
const FAR: f64 = 2e-5;
const ROUGH_GOAL: f64 = 4e-7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Totals,
    Curvature,
    Nothing,
}

/// What stands in for the inverse Hessian between Newton's steps.
pub enum Metric<'a> {
    Shared(Shared<'a>),
    Own(Factor),
    None,
}

/// Where the line search knows the minimum to lie: a length and the slope there, on each side.
#[derive(Default)]
struct Line {
    direction: Vec<f64>,
    slope: f64,
    length: f64,
    short: (f64, f64),
    long: Option<(f64, f64)>,
    trials: u32,
    is_newton: bool,
}

pub struct Descent<'a> {
    aim: Aim,
    need: Need,
    /// The accepted point, and the totals there.
    at: Vec<f64>,
    totals: Vec<f64>,
    gradient: Vec<f64>,
    /// The point that the pending request is about.
    trial: Vec<f64>,
    line: Line,
    metric: Metric<'a>,
    /// Moves and changes of gradient, and errors, since the metric was set.
    memory: Vec<(Vec<f64>, Vec<f64>, f64)>,
    errors: Vec<f64>,
    best: f64,
    damping: f64,
    steps: u32,
    idle: u32,
    refreshes: u32,
    effort: u32,
    gave_up: bool,
    /// Whether single precision has been of no use.
    needs_digits: bool,
}

impl<'a> Descent<'a> {
    /// With no `metric`, every step is Newton's.
    pub fn new(aim: Aim, start: Vec<f64>, metric: Metric<'a>) -> Self {
        Self {
            aim,
            need: Need::Totals,
            trial: start.clone(),
            at: start,
            totals: Vec::new(),
            gradient: Vec::new(),
            line: Line::default(),
            refreshes: if matches!(metric, Metric::None) { MOST_REFRESHES } else { 0 },
            metric,
            memory: Vec::new(),
            errors: Vec::new(),
            best: f64::INFINITY,
            damping: 0.1,
            steps: 0,
            idle: 0,
            effort: 0,
            gave_up: false,
            needs_digits: false,
        }
    }

    pub fn need(&self) -> Need {
        self.need
    }

    pub fn gave_up(&self) -> bool {
        self.gave_up
    }

    /// Whether totals in single precision would do. They serve only the first, cheap steps.
    pub fn is_far(&self) -> bool {
        let is_far = self.best > FAR * self.aim.size || self.aim.goal > ROUGH_GOAL * self.aim.size;
        is_far && self.aim.is_fresh && self.effort == 0 && !self.needs_digits
    }

    /// How much of the Hessian at the design weights to add to the one that is needed.
    pub fn damping(&self) -> f64 {
        self.damping * self.errors.last().map_or(1.0, |error| (error / self.aim.size).min(1.0))
    }

    /// The multipliers at which the need is to be met.
    pub fn point(&self) -> &[f64] {
        &self.trial
    }

    /// The best multipliers found, and the totals that they give.
    pub fn finish(self) -> (Vec<f64>, Vec<f64>) {
        (self.at, self.totals)
    }

    /// `totals` may go on beyond the unit's own cells. Returns whether the point was accepted.
    pub fn tell_totals(&mut self, totals: Vec<f64>, is_rough: bool) -> bool {
        if is_rough && (self.line.trials > 2 || !totals.iter().sum::<f64>().is_finite()) {
            self.needs_digits = true;
            return false;
        }
        // Newton's method comes down an exponential by only one a step.
        let is_wild = self.steps == 0 && self.aim.first_scales && totals[0] > 1e3 * self.aim.size;
        if is_wild && !self.aim.is_patient {
            (self.need, self.gave_up, self.totals) = (Need::Nothing, true, totals);
            return false;
        }
        if is_wild && self.line.trials < MOST_TRIALS {
            self.line.trials += 1;
            self.trial[0] -= libm::log(totals[0] / self.aim.size);
            return false;
        }
        let misfit =
            |j: usize| if self.aim.frozen[j] { 0.0 } else { totals[j] - self.aim.target[j] };
        let gradient: Vec<f64> = (0..self.at.len()).map(misfit).collect();
        let error = self.pressure(&self.trial, &gradient).map(|g| g * g).sum::<f64>().sqrt();
        let worst = self.pressure(&self.trial, &gradient).fold(0.0, |most, g| g.abs().max(most));
        if is_rough && self.aim.goal.max(worst) <= ROUGH_GOAL * self.aim.size {
            self.needs_digits = true;
            return false;
        }
        if self.steps > 0 {
            let slope = dot(&gradient, &self.line.direction);
            if error >= 0.7 * self.best && !self.accepts(slope) || error.is_nan() {
                self.search_on(slope);
                return false;
            }
            self.learn(&gradient, slope);
        }
        self.at.clone_from(&self.trial);
        (self.gradient, self.totals) = (gradient, totals);
        self.idle = if error < 0.9 * self.best { 0 } else { self.idle + 1 };
        self.best = self.best.min(error);
        self.errors.push(error);
        self.steps += 1;

        let noise = 2e-16 * self.aim.size * (4.0 + largest(&self.at).max(self.aim.outside));
        let stuck = !is_rough && self.idle >= PATIENCE && worst < 1e3 * noise.max(self.aim.goal);
        if worst <= self.aim.goal.max(noise) || stuck || self.steps > MOST_STEPS {
            self.need = Need::Nothing;
        } else if !self.try_quasi_newton() {
            self.ask_for_curvature();
        } else if self.is_last_step(worst) {
            // The totals are then taken to be the targets, which they are to within the goal.
            self.at.clone_from(&self.trial);
            add_scaled(-1.0, &self.gradient, &mut self.totals);
            self.need = Need::Nothing;
        }
        true
    }

    /// Whether a loose goal, as only a replicate has, is a step away at the rate of the last one.
    fn is_last_step(&self, worst: f64) -> bool {
        let [.., before, now] = self.errors[..] else { return false };
        let is_loose = self.aim.goal > ROUGH_GOAL * self.aim.size && self.effort == 0;
        is_loose && worst * (now / before).max(0.1) <= self.aim.goal
    }

    fn ask_for_curvature(&mut self) {
        self.effort += 1;
        self.gave_up = !self.aim.is_patient && self.effort > MOST_EFFORT;
        self.need = if self.gave_up { Need::Nothing } else { Need::Curvature };
    }

    /// `hessian` may go on beyond the unit's own cells.
    pub fn tell_curvature(&mut self, hessian: &Mat<f64>) {
        let (step, factor) =
            boxed_step(&self.aim, &self.at, &self.gradient, hessian, self.free().collect());
        self.metric = Metric::Own(factor);
        self.memory.clear();
        self.errors.drain(..self.errors.len() - 1);
        self.refreshes += 1;
        if !self.set_out(step, true) {
            self.need = Need::Nothing;
        }
    }

    /// Whether the gradient presses multiplier `j` against the box.
    fn is_held(&self, j: usize, at: &[f64], gradient: &[f64]) -> bool {
        at[j].abs() >= self.aim.limits[j] && at[j] * gradient[j] < 0.0
    }

    fn free(&self) -> impl Iterator<Item = usize> {
        (0..self.at.len())
            .filter(|&j| !self.aim.frozen[j] && !self.is_held(j, &self.at, &self.gradient))
    }

    /// The part of the gradient that a step can still remove.
    fn pressure(&self, at: &[f64], gradient: &[f64]) -> impl Iterator<Item = f64> {
        (0..at.len()).filter(|&j| !self.is_held(j, at, gradient)).map(|j| gradient[j])
    }

    fn try_quasi_newton(&mut self) -> bool {
        let errors = &self.errors;
        let slow = errors.len() > WINDOW + 1
            && errors[errors.len() - 1] > HEADWAY * errors[errors.len() - 1 - WINDOW];
        let is_stale = match &self.metric {
            Metric::Own(factor) => !self.free().eq(factor.kept().iter().copied()),
            _ => (0..self.at.len())
                .any(|j| self.at[j].abs() >= self.aim.limits[j] && !self.aim.frozen[j]),
        };
        // Tables that disagree send it off course.
        let is_lost = errors.len() > 3 && errors[errors.len() - 1] > LOST * self.best;
        if slow || is_lost || is_stale || self.refreshes >= MOST_REFRESHES {
            return false;
        }
        let direction = vectorized(
            #[inline(always)]
            || self.quasi_newton_direction(),
        );
        self.room(&direction) > 1.0 && self.set_out(direction, false)
    }

    /// The two-loop recursion (Nocedal, 1980).
    #[inline(always)]
    fn quasi_newton_direction(&self) -> Vec<f64> {
        let mut direction: Vec<f64> = self.gradient.iter().map(|g| -g).collect();
        let mut shares = Vec::with_capacity(self.memory.len());
        for (step, change, curvature) in self.memory.iter().rev() {
            let share = dot(step, &direction) / curvature;
            add_scaled(-share, change, &mut direction);
            shares.push(share);
        }
        match &self.metric {
            Metric::Own(factor) => factor.solve(&mut direction),
            Metric::Shared(shared) => shared.solve(&self.aim, &self.totals, &mut direction),
            Metric::None => direction.fill(0.0),
        }
        for ((step, change, curvature), share) in self.memory.iter().zip(shares.iter().rev()) {
            add_scaled(share - dot(change, &direction) / curvature, step, &mut direction);
        }
        direction
    }

    /// How far `direction` can be followed inside the box.
    fn room(&self, direction: &[f64]) -> f64 {
        let moving = direction.iter().enumerate().filter(|&(_, &d)| d != 0.0);
        moving.fold(f64::INFINITY, |room, (j, &d)| {
            room.min((self.aim.limits[j].copysign(d) - self.at[j]) / d)
        })
    }

    /// Starts a line search, unless `direction` does not lead down.
    fn set_out(&mut self, direction: Vec<f64>, is_newton: bool) -> bool {
        let slope = dot(&self.gradient, &direction);
        if slope < 0.0 {
            self.line =
                Line { direction, slope, short: (0.0, slope), is_newton, ..Line::default() };
            self.probe(1.0);
        }
        slope < 0.0
    }

    fn probe(&mut self, length: f64) {
        self.line.length = length;
        self.line.trials += 1;
        for j in (0..self.at.len()).filter(|&j| !self.aim.frozen[j]) {
            let (value, limit) = (self.at[j] + length * self.line.direction[j], self.aim.limits[j]);
            // Rounding must not leave a multiplier a hair inside the wall that stopped it.
            let at_wall = value.abs() >= limit * (1.0 - 1e-14);
            self.trial[j] = if at_wall { limit.copysign(value) } else { value };
        }
        self.need = Need::Totals;
    }

    fn accepts(&self, slope: f64) -> bool {
        let line = &self.line;
        let left = slope / line.slope;
        match line.long {
            _ if !line.is_newton => (-0.6..).contains(&left),
            _ if left < -0.01 => false,
            None => left < 0.7 || self.room(&line.direction) < 2.0 * line.length || line.trials > 8,
            Some(_) => left < 0.5 || line.trials > 12,
        }
    }

    fn search_on(&mut self, slope: f64) {
        let line = &mut self.line;
        if slope < 0.0 {
            line.short = (line.length, slope);
        } else {
            line.long = Some((line.length, slope));
        }
        if line.trials >= MOST_TRIALS {
            self.trial.clone_from(&self.at);
            if line.is_newton {
                self.need = Need::Nothing
            } else {
                self.ask_for_curvature()
            }
            return;
        }
        let (short, short_slope) = line.short;
        let length = match line.long {
            None => (4.0 * short).min(self.room(&self.line.direction)),
            Some((long, long_slope)) => {
                let share = short_slope / (short_slope - long_slope);
                short
                    + (long - short)
                        * if share > 0.1 {
                            share.min(0.9)
                        } else {
                            0.1 + 0.3 * f64::from(short > 0.0)
                        }
            }
        };
        self.probe(length);
    }

    /// Updates the damping and the quasi-Newton memory from an accepted step.
    fn learn(&mut self, gradient: &[f64], slope: f64) {
        let line = &self.line;
        if line.is_newton {
            let change = match line.length {
                length if length < 0.5 => 4.0,
                length if length > 1.0 || slope < 0.3 * line.slope => 0.1,
                _ => 0.5,
            };
            self.effort += 2 * u32::from(line.length < 0.5);
            self.damping = (self.damping * change).clamp(1e-14, 1e6);
        }
        let step: Vec<f64> = line.direction.iter().map(|d| d * line.length).collect();
        let change: Vec<f64> = gradient.iter().zip(&self.gradient).map(|(a, b)| a - b).collect();
        let curvature = dot(&step, &change);
        // The first step is too long for its average curvature to describe the end of it.
        let met_wall =
            (0..step.len()).any(|j| step[j] != 0.0 && self.trial[j].abs() >= self.aim.limits[j]);
        if self.steps > 1 && !met_wall && curvature > -1e-8 * line.slope * line.length {
            self.memory.push((step, change, curvature));
        }
    }
}
