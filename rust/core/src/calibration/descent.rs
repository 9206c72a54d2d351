//! The search for one unit's multipliers.
//!
//! It asks for what it needs and is told the answer, so that one pass can serve many searches.
//! It takes cheap quasi-Newton (L-BFGS) steps while they make headway, and asks for the true
//! Hessian when they do not. The line search uses slopes alone: with large multipliers, the dual's
//! value has too few digits left to compare.

use faer::Mat;

use super::aim::Aim;
use super::link::largest;
use super::memory::Memory;
use super::newton::boxed_step;
use super::shared::Shared;
use crate::dense::{Factor, add_scaled, dot, greatest};
use crate::lanes::vectorized;

const MOST_STEPS: u32 = 400;
const MOST_TRIALS: u32 = 40;
/// Steps without a new best after which a search at the limit of precision gives up.
const PATIENCE: u32 = 6;
/// Fresh Hessians after which an area is taken to need one at every step.
const MOST_REFRESHES: u32 = 5;
/// The effort after which a search that is not patient gives up. A Hessian counts one, and more if
/// its step had to be cut short.
const MOST_EFFORT: u32 = 10;
/// Quasi-Newton steps go on while this many of them cut the error to [`HEADWAY`] of what it was,
/// or to half of that once there has been a Hessian.
const WINDOW: usize = 4;
const HEADWAY: f64 = 0.6;
/// They also end at an error this many times the best.
const LOST: f64 = 3.0;
/// As shares of the size: the least error from which to step in single precision, and the least
/// goal that it can be trusted to meet.
const FAR: f64 = 1e-5;
const ROUGH_GOAL: f64 = 4e-7;
/// The error below which few records meet or leave a bound, and the share of it that totals can
/// resolve when they are relative.
const CLOSE: f64 = 2e-5;
const RESOLVED: f64 = 1e-5;
/// Below this share of the size, an error is too small to change the guess at the Hessian.
const MOVING: f64 = 1e-3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Totals,
    /// The same totals in double precision, because Newton's step would follow their noise.
    Digits,
    Curvature,
    Nothing,
}

/// How totals were found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precision {
    /// Good only for choosing a first step.
    Guessed,
    Single,
    /// As a change from the last that were exact.
    Relative,
    Exact,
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
    /// The gradient there, and the part of it that a step can still remove.
    trial_gradient: Vec<f64>,
    pressure: Vec<f64>,
    line: Line,
    metric: Metric<'a>,
    /// Both since the metric was set.
    memory: Memory,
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
    /// That of the totals at the accepted point.
    precision: Precision,
    /// The largest misfit there, and when totals were last exact.
    worst: f64,
    worst_when_exact: f64,
    /// Whether relative totals have done all that they can, so that exact ones must check the trial.
    needs_check: bool,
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
            memory: Memory::default(),
            trial_gradient: Vec::new(),
            pressure: Vec::new(),
            errors: Vec::new(),
            best: f64::INFINITY,
            damping: 0.1,
            steps: 0,
            idle: 0,
            effort: 0,
            gave_up: false,
            needs_digits: false,
            precision: Precision::Exact,
            worst: f64::INFINITY,
            worst_when_exact: f64::INFINITY,
            needs_check: false,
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

    /// Whether the steps are short enough for totals that are relative to exact ones.
    pub fn is_closing_in(&self) -> bool {
        let is_smooth = self.effort == 0 && self.line.trials <= 2 && !self.needs_check;
        self.best < CLOSE * self.aim.size && self.aim.is_fresh && is_smooth
    }

    /// About how many more totals it will need, at the rate of its last two steps.
    pub fn steps_left(&self) -> u32 {
        let [.., before, _, now] = self.errors[..] else { return u32::MAX };
        if self.needs_check {
            return 1;
        }
        let rate = (now / before).sqrt();
        let mut worst = self.worst;
        let is_enough = |_: &u32| {
            worst *= rate;
            worst <= self.aim.goal
        };
        (1..8).find(is_enough).unwrap_or(u32::MAX)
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
    pub fn tell_totals(&mut self, mut totals: Vec<f64>, precision: Precision) -> bool {
        let is_exact = precision == Precision::Exact;
        let is_rough = matches!(precision, Precision::Guessed | Precision::Single);
        if is_rough && (self.line.trials > 2 || !totals.iter().sum::<f64>().is_finite()) {
            self.needs_digits = true;
            return false;
        }
        if self.need == Need::Digits {
            self.measure(&totals);
            std::mem::swap(&mut self.gradient, &mut self.trial_gradient);
            (self.totals, self.precision, self.need) = (totals, precision, Need::Curvature);
            return true;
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
        if self.aim.is_rescalable {
            self.rescale(&mut totals);
        }
        let (error, worst) = self.measure(&totals);
        if is_rough && self.aim.goal.max(worst) <= ROUGH_GOAL * self.aim.size {
            self.needs_digits = true;
            return false;
        }
        let noise = 2e-16 * self.aim.size * (4.0 + largest(&self.trial).max(self.aim.outside));
        self.needs_check = precision == Precision::Relative
            && worst <= self.aim.goal.max(noise).max(RESOLVED * self.worst_when_exact);
        if self.needs_check {
            return false;
        }
        if is_exact {
            self.worst_when_exact = worst;
        }
        if self.precision == Precision::Guessed {
            (self.best, self.errors) = (f64::INFINITY, Vec::new());
        } else if self.steps > 0 {
            let slope = dot(&self.trial_gradient, &self.line.direction);
            if error >= 0.7 * self.best && !self.accepts(slope) || error.is_nan() {
                self.search_on(slope);
                return false;
            }
            self.learn(slope);
        }
        self.at.clone_from(&self.trial);
        std::mem::swap(&mut self.gradient, &mut self.trial_gradient);
        (self.totals, self.precision, self.worst) = (totals, precision, worst);
        self.idle = if error < 0.9 * self.best { 0 } else { self.idle + 1 };
        self.best = self.best.min(error);
        self.errors.push(error);
        self.steps += 1;

        let stuck = is_exact && self.idle >= PATIENCE && worst < 1e3 * noise.max(self.aim.goal);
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

    /// Moves the trial to the first multiplier that meets the size, whose `totals` need no pass.
    fn rescale(&mut self, totals: &mut [f64]) {
        let factor = self.aim.target[0] / totals[0];
        if (1e-3..1e3).contains(&factor) {
            self.trial[0] += libm::log(factor);
            totals.iter_mut().for_each(|total| *total *= factor);
        }
    }

    /// Finds the trial's gradient and pressure, and returns the length and largest part of that.
    fn measure(&mut self, totals: &[f64]) -> (f64, f64) {
        let cells = self.trial.len();
        self.trial_gradient.resize(cells, 0.0);
        self.pressure.resize(cells, 0.0);
        let Self { aim, trial, trial_gradient: gradient, pressure, .. } = self;
        vectorized(
            #[inline(always)]
            || {
                let misfits = totals.iter().zip(&aim.target).zip(&aim.frozen);
                for (slope, ((total, target), &frozen)) in gradient.iter_mut().zip(misfits) {
                    let misfit = total - target;
                    *slope = if frozen { 0.0 } else { misfit };
                }
                let places = trial.iter().zip(&aim.limits).zip(&*gradient);
                for (pressure, ((&at, &limit), &slope)) in pressure.iter_mut().zip(places) {
                    *pressure = if is_held(at, limit, slope) { 0.0 } else { slope };
                }
                (dot(pressure, pressure).sqrt(), greatest(pressure, f64::abs))
            },
        )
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
        self.need = match self.precision {
            _ if self.gave_up => Need::Nothing,
            Precision::Exact => Need::Curvature,
            _ => Need::Digits,
        };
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

    fn free(&self) -> impl Iterator<Item = usize> {
        let is_held = |j: usize| is_held(self.at[j], self.aim.limits[j], self.gradient[j]);
        (0..self.at.len()).filter(move |&j| !self.aim.frozen[j] && !is_held(j))
    }

    /// Whether `point` has a multiplier at a wall or beyond, among the cells that are `wanted`.
    fn meets_wall(&self, point: &[f64], wanted: impl Iterator<Item = bool>) -> bool {
        let cells = point.iter().zip(&self.aim.limits).zip(wanted);
        vectorized(
            #[inline(always)]
            || {
                let mut count = 0_u64;
                for ((at, &limit), wanted) in cells {
                    count += u64::from(wanted & (at.abs() >= limit));
                }
                count > 0
            },
        )
    }

    fn try_quasi_newton(&mut self) -> bool {
        let errors = &self.errors;
        let headway = if self.refreshes > 0 { HEADWAY / 2.0 } else { HEADWAY };
        let slow = errors.len() > WINDOW + 1
            && errors[errors.len() - 1] > headway * errors[errors.len() - 1 - WINDOW];
        let is_stale = match &self.metric {
            Metric::Own(factor) => !self.free().eq(factor.kept().iter().copied()),
            _ => self.meets_wall(&self.at, self.aim.frozen.iter().map(|frozen| !frozen)),
        };
        // Tables that disagree send it off course.
        let is_lost = errors.len() > 3 && errors[errors.len() - 1] > LOST * self.best;
        if slow || is_lost || is_stale || self.refreshes >= MOST_REFRESHES {
            return false;
        }
        let is_moving = errors[errors.len() - 1] > MOVING * self.aim.size;
        if let Metric::Shared(shared) = &mut self.metric
            && (is_moving || !shared.is_placed())
        {
            shared.place(&self.aim, &self.at, &self.totals);
        }
        let mut direction = std::mem::take(&mut self.line.direction);
        direction.clear();
        direction.extend(self.gradient.iter().map(|g| -g));
        self.memory.solve(&mut direction, |vector| match &self.metric {
            Metric::Own(factor) => factor.solve(vector),
            Metric::Shared(shared) => shared.solve(vector),
            Metric::None => vector.fill(0.0),
        });
        add_scaled(1.0, &direction, &mut self.trial);
        let is_inside = !self.meets_wall(&self.trial, direction.iter().map(|&d| d != 0.0));
        self.trial.clone_from(&self.at);
        is_inside && self.set_out(direction, false)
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
        let Self { aim, at, trial, line, .. } = self;
        vectorized(
            #[inline(always)]
            || {
                let cells = at.iter().zip(&line.direction).zip(&aim.limits).zip(&aim.frozen);
                for (to, (((&at, direction), limit), &frozen)) in trial.iter_mut().zip(cells) {
                    let value = at + length * direction;
                    // Rounding must not leave a multiplier a hair inside the wall that stopped it.
                    let at_wall = value.abs() >= limit * (1.0 - 1e-14);
                    let moved = if at_wall { limit.copysign(value) } else { value };
                    *to = if frozen { at } else { moved };
                }
            },
        );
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
    fn learn(&mut self, slope: f64) {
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
        let curvature = (slope - line.slope) * line.length;
        let met_wall = self.meets_wall(&self.trial, line.direction.iter().map(|&d| d != 0.0));
        // The first step is too long for its average curvature to describe the end of it.
        if self.steps > 1 && !met_wall && curvature > -1e-8 * line.slope * line.length {
            let gradients = [&self.gradient[..], &self.trial_gradient];
            self.memory.push(&line.direction, line.length, gradients, curvature);
        }
    }
}

/// Whether the `slope` presses a multiplier against the box.
#[inline(always)]
fn is_held(multiplier: f64, limit: f64, slope: f64) -> bool {
    (multiplier.abs() >= limit) & (multiplier * slope < 0.0)
}
