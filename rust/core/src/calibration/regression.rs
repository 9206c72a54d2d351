//! Each domain's regression on its fixed cells, weighted by the slopes of its weights.
//!
//! A Hessian and its factor cost as much as twenty passes. For few measures, conjugate gradients
//! need fewer, with the survey's own correlations as a preconditioner. A domain where they do not
//! succeed gets its factor after all.

use super::link::Link;
use super::packs::{
    Instructions, Pack, Plain, Quad, Rough, WIDTH, lane_of, named_instructions, side_by_side,
};
use super::pool::Pool;
use super::tiles::{Tile, each, weighted};
use crate::dense::{Factor, add_scaled, dot};

/// Iteration pays for up to this many measures, with at least this many patterns and so many a cell.
const MOST_MEASURES: usize = 2;
const LEAST_PATTERNS: (usize, usize) = (4_000, 20);
const MOST_STEPS: usize = 20;
/// The sum of squares that may be left unexplained, as a share of that of the residuals.
const PRECISION: f64 = 1e-11;
/// Single precision cannot find residuals whose sum of squares is a smaller share of the outcome's.
const LEAST_RESIDUAL: f64 = 3e-3;

/// For up to eight domains. Their `slopes` come in halves, with a domain a lane.
pub struct Regressions<'a> {
    pool: &'a Pool,
    fixed: Vec<&'a [bool]>,
    factors: Vec<Option<Factor>>,
    /// Each slot's weight in the regressions, and the inverse root of each Hessian's diagonal. Both
    /// are empty unless iteration pays.
    masses: Vec<Tile<Rough>>,
    scales: Vec<Vec<f64>>,
}

/// One domain's conjugate gradients, for an outcome scaled to a sum of squares of one.
struct Iteration {
    domain: usize,
    coefficients: Vec<f64>,
    gradient: Vec<f64>,
    direction: Vec<f64>,
    /// The residuals' sum of squares, and about how much of it the cells can still explain.
    residual: f64,
    left: f64,
}

impl<'a> Regressions<'a> {
    pub fn new(pool: &'a Pool, fixed: Vec<&'a [bool]>) -> Self {
        let factors = vec![None; fixed.len()];
        Self { pool, fixed, factors, masses: Vec::new(), scales: Vec::new() }
    }

    /// Gets ready to iterate, if that pays for so many `measures`.
    pub fn prepare(&mut self, link: &Link, slopes: &[&[Tile]], measures: usize) {
        let pool = self.pool;
        let least = LEAST_PATTERNS.0.max(LEAST_PATTERNS.1 * pool.patterns.cells);
        // The cells may not settle the residual of a record that a bound holds, so it must not count.
        let (low, high) = link.range(1.0);
        let holds_at_zero = (low == 0.0 || low == f64::NEG_INFINITY) && high == f64::INFINITY;
        let pays = measures <= MOST_MEASURES && pool.weights.len() >= least;
        if !(pays && holds_at_zero && pool.suits_single_precision) {
            return;
        }
        let (first, second) = (slopes[0], slopes[slopes.len() - 1]);
        self.masses.reserve(first.len());
        let diagonals = pool.tiles.squares(
            #[inline(always)]
            |tile| {
                let slopes = each(
                    #[inline(always)]
                    |at| Rough::joined(first[tile][at], second[tile][at]),
                );
                let masses = weighted(Plain, slopes, &pool.rough_weights()[tile]);
                self.masses.push(masses);
                masses
            },
        );
        for (lane, fixed) in self.fixed.iter().enumerate() {
            let scale = |(diagonal, &fixed): (f64, &bool)| {
                if fixed && diagonal > 0.0 { diagonal.sqrt().recip() } else { 0.0 }
            };
            self.scales
                .push(lane_of(&diagonals, lane).into_iter().zip(*fixed).map(scale).collect());
        }
    }

    /// Replaces each domain's weighted totals of the outcome times the cells by its coefficients.
    /// `squares` are the outcome's weighted sums of squares.
    pub fn solve(&mut self, slopes: &[&[Tile]], squares: &[f64], sides: &mut [Vec<f64>]) {
        let mut open = vec![true; self.fixed.len()];
        for Iteration { domain, coefficients, .. } in self.iterate(squares, sides) {
            sides[domain] = coefficients.iter().map(|c| c * squares[domain].sqrt()).collect();
            open[domain] = false;
        }
        for domain in (0..open.len()).filter(|&domain| open[domain]) {
            if self.factors[domain].is_none() {
                self.factorize(domain / WIDTH, slopes[domain / WIDTH], &open);
            }
            self.factors[domain].iter().for_each(|factor| factor.solve(&mut sides[domain]));
        }
    }

    /// Factorises the Hessians of the `wanted` domains in one `half`.
    fn factorize(&mut self, half: usize, slopes: &[Tile], wanted: &[bool]) {
        let slots = slopes.as_flattened().iter().zip(self.pool.tile_weights.as_flattened());
        let masses: Vec<Quad> = slots.map(|(&slope, &weight)| slope * weight).collect();
        let domains = half * WIDTH..wanted.len().min((half + 1) * WIDTH);
        for (hessian, domain) in
            self.pool.cross_products(&masses, domains.len()).iter().zip(domains)
        {
            let usable = |&j: &usize| self.fixed[domain][j] && hessian[(j, j)] > 0.0;
            if wanted[domain] && self.factors[domain].is_none() {
                let kept = (0..hessian.ncols()).filter(usable).collect();
                self.factors[domain] =
                    Some(Factor::new(hessian, kept, |j| 1e-11 * hessian[(j, j)]));
            }
        }
    }

    /// Returns the iterations that succeed.
    fn iterate(&self, squares: &[f64], sides: &[Vec<f64>]) -> Vec<Iteration> {
        let cells = self.pool.patterns.cells;
        let start = |domain: usize| Iteration {
            domain,
            coefficients: vec![0.0; cells],
            gradient: sides[domain].iter().map(|side| side / squares[domain].sqrt()).collect(),
            direction: vec![0.0; cells],
            residual: 1.0,
            left: f64::INFINITY,
        };
        // Beyond these, single precision could lose a cell without a trace.
        let is_in_range = |&domain: &usize| {
            let scales = || self.scales[domain].iter().filter(|&&scale| scale != 0.0);
            scales().any(|&scale| scale < 1e9) && scales().all(|&scale| scale > 1e-12)
        };
        let mut going: Vec<_> = (0..self.scales.len()).filter(is_in_range).map(start).collect();
        let mut done = Vec::new();
        for step in 0..=MOST_STEPS {
            for each in &mut going {
                let mut downhill = each.gradient.clone();
                self.pool
                    .inverse_correlation(cells)
                    .solve(&self.scales[each.domain], &mut downhill);
                let left = dot(&downhill, &each.gradient);
                add_scaled(left / each.left, &each.direction, &mut downhill);
                (each.direction, each.left) = (downhill, left);
            }
            going.retain(|each| each.residual >= LEAST_RESIDUAL && each.left >= 0.0);
            done.extend(going.extract_if(.., |each| each.left <= PRECISION * each.residual));
            if going.is_empty() || step == MOST_STEPS {
                break;
            }
            let mut directions = [&[][..]; Rough::LANES];
            going.iter().for_each(|each| directions[each.domain] = &each.direction);
            let directions = side_by_side(cells, directions);
            let bends = match named_instructions() {
                Some(with) => self.bend(with, &directions),
                None => self.bend(Plain, &directions),
            };
            for each in &mut going {
                let bend = lane_of(&bends, each.domain);
                let length = each.left / dot(&bend, &each.direction);
                add_scaled(length, &each.direction, &mut each.coefficients);
                add_scaled(-length, &bend, &mut each.gradient);
                each.residual -= if length > 0.0 { length * each.left } else { f64::NAN };
            }
        }
        done
    }

    /// The Hessians times `vectors`.
    fn bend(&self, with: impl Instructions<Rough>, vectors: &[Rough]) -> Vec<Rough> {
        let masses = &self.masses[..];
        self.pool.tiles.sweep::<Rough, true, false, true>(
            with,
            vectors,
            #[inline(always)]
            move |tile, moves| {
                each(
                    #[inline(always)]
                    |at| with.mul(moves[at], masses[tile][at]),
                )
            },
        )
    }
}
