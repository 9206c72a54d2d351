//! Each domain's regression on its fixed cells, weighted by the slopes of its weights.
//!
//! A Hessian and its factor cost as much as twenty passes. For few measures, conjugate gradients
//! need fewer, with the survey's own correlations as a preconditioner. A domain where they do not
//! succeed gets its factor after all.

use super::link::Link;
use super::packs::{Instructions, Pack, Plain, Quad, Rough, WIDTH, named_instructions};
use super::pool::Pool;
use super::tiles::{Tile, each, weighted};
use crate::dense::Factor;
use crate::lanes::vectorized;

/// Iteration pays for up to this many measures, with at least this many patterns and so many a cell.
const MOST_MEASURES: usize = 2;
const LEAST_PATTERNS: (usize, usize) = (4_000, 20);
const MOST_STEPS: usize = 20;
/// The sum of squares that may be left unexplained, as a share of that of the residuals.
const PRECISION: f32 = 1e-10;
/// Single precision cannot find residuals whose sum of squares is a smaller share of the outcome's.
const LEAST_RESIDUAL: f32 = 1e-2;

/// For up to eight domains. Their `slopes` come in halves, with a domain a lane.
pub struct Regressions<'a> {
    pool: &'a Pool,
    fixed: Vec<&'a [bool]>,
    factors: Vec<Option<Factor>>,
    /// Each slot's weight in the regressions, and the inverse root of each Hessian's diagonal. Both
    /// are empty unless iteration pays.
    masses: Vec<Tile<Rough>>,
    scales: Vec<Rough>,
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
        let scale = |(cell, diagonal): (usize, Rough)| {
            Rough::from_fn(|lane| {
                let is_fixed = self.fixed.get(lane).is_some_and(|fixed| fixed[cell]);
                // An overflow must not pass for an empty cell.
                match diagonal.get(lane) {
                    diagonal if !is_fixed || diagonal <= 0.0 => 0.0,
                    diagonal if diagonal < 1e24 => diagonal.sqrt().recip(),
                    _ => f64::NAN,
                }
            })
        };
        self.scales = diagonals.into_iter().enumerate().map(scale).collect();
    }

    /// Replaces each domain's weighted totals of the outcome times the cells by its coefficients.
    /// `squares` are the outcome's weighted sums of squares.
    pub fn solve(&mut self, slopes: &[&[Tile]], squares: &[f64], sides: &mut [Vec<f64>]) {
        let mut open = vec![true; self.fixed.len()];
        if !self.scales.is_empty() {
            // Each outcome is scaled to a sum of squares of one.
            let lengths: Vec<f64> = squares.iter().map(|sum| sum.sqrt()).collect();
            let scaled = |(cell, scales): (usize, &Rough)| {
                Rough::from_fn(|lane| {
                    sides
                        .get(lane)
                        .map_or(0.0, |side| side[cell] * scales.get(lane) / lengths[lane])
                })
            };
            let gradients = self.scales.iter().enumerate().map(scaled).collect();
            let coefficients = match named_instructions() {
                Some(with) => self.iterate(with, gradients, &mut open),
                None => self.iterate(Plain, gradients, &mut open),
            };
            for lane in (0..open.len()).filter(|&lane| !open[lane]) {
                let found = coefficients.iter().zip(&self.scales);
                sides[lane] =
                    found.map(|(c, s)| c.get(lane) * s.get(lane) * lengths[lane]).collect();
            }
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

    /// Conjugate gradients, on Hessians scaled to a unit diagonal. Returns the coefficients, which
    /// are of use in the lanes that it leaves no longer `open`.
    fn iterate(
        &self,
        with: impl Instructions<Rough>,
        mut gradients: Vec<Rough>,
        open: &mut [bool],
    ) -> Vec<Rough> {
        let (cells, zeros) = (gradients.len(), vec![Rough::zero(); gradients.len()]);
        let (mut coefficients, mut directions, mut downhill) =
            (zeros.clone(), zeros.clone(), zeros);
        let is_used =
            |scales: &Rough| Rough::from_fn(|lane| f64::from(u8::from(scales[lane] > 0.0)));
        let used: Vec<Rough> = self.scales.iter().map(is_used).collect();
        let inverse = self.pool.inverse_correlation(cells);
        // Weights far below the range of single precision would pass for none.
        let is_in_range = |lane: usize| self.scales.iter().any(|s| (1e-30..1e9).contains(&s[lane]));
        let mut going: Vec<usize> = (0..open.len()).filter(|&lane| is_in_range(lane)).collect();
        // The residuals' sum of squares, and about how much of it the cells can still explain.
        let (mut residual, mut left) = (Rough::splat(1.0), Rough::splat(f64::INFINITY));
        for step in 0..=MOST_STEPS {
            let moves: Vec<Rough> = vectorized(
                #[inline(always)]
                || {
                    inverse.solve_each(with, &gradients, &mut downhill);
                    let before = std::mem::replace(&mut left, inner(&downhill, &gradients));
                    let (kept, mut moves) = (left / before, Vec::with_capacity(cells));
                    for cell in 0..cells {
                        directions[cell] = downhill[cell] * used[cell] + directions[cell] * kept;
                        moves.push(directions[cell] * self.scales[cell]);
                    }
                    moves
                },
            );
            going.retain(|&lane| {
                let is_sound = residual[lane] >= LEAST_RESIDUAL && left[lane] >= 0.0;
                open[lane] = !(is_sound && left[lane] <= PRECISION * residual[lane]);
                is_sound && open[lane]
            });
            if going.is_empty() || step == MOST_STEPS {
                break;
            }
            let bends = self.bend(with, &moves);
            vectorized(
                #[inline(always)]
                || {
                    let length = left / inner(&bends, &moves);
                    going.retain(|&lane| length[lane] > 0.0);
                    residual = residual - length * left;
                    // A lane that has finished keeps its bits, whatever its directions come to.
                    let moving =
                        std::array::from_fn(
                            |lane| if going.contains(&lane) { u32::MAX } else { 0 },
                        );
                    for cell in 0..cells {
                        coefficients[cell] += (directions[cell] * length).masked(moving);
                        let change = bends[cell] * self.scales[cell] * length;
                        gradients[cell] = gradients[cell] - change.masked(moving);
                    }
                },
            );
        }
        coefficients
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

#[inline(always)]
fn inner(first: &[Rough], second: &[Rough]) -> Rough {
    let mut sum = Rough::zero();
    for (&a, &b) in first.iter().zip(second) {
        sum += a * b;
    }
    sum
}
