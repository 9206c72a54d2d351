//! A stand-in for an area's inverse Hessian that costs no pass: the survey's own correlations,
//! rescaled to the area's totals.

use faer::Mat;

use super::aim::Aim;
use super::link::Distance;
use super::packs::{Instructions, Pack, Plain, Rough, named_instructions};
use super::pool::{Calibrator, Pool};
use crate::dense::{Factor, product};
use crate::lanes::vectorized;

/// The rows that a product keeps in registers.
const BAND: usize = 4 * Rough::LANES;
/// The first steps are taken as if the weights had spread this far already.
const LEAST_COVARIANCE: f64 = 0.2;

/// The inverse of a Hessian that is scaled to a unit diagonal, in single precision.
///
/// Redundant directions get an eigenvalue of one, because an area rescales the matrix and its own
/// redundant directions lie elsewhere.
pub struct InverseCorrelation {
    /// Band by band, and in each band column by column.
    bands: Vec<[Rough; BAND / Rough::LANES]>,
}

impl InverseCorrelation {
    /// For as many leading cells as there are entries of `diagonal`.
    pub fn new(hessian: &Mat<f64>, diagonal: &[f64]) -> Self {
        const RIDGE: f64 = 1e-6;
        let cells = diagonal.len();
        let correlation = Mat::from_fn(cells, cells, |i, j| {
            hessian[(i, j)] / (diagonal[i] * diagonal[j]).sqrt().max(f64::MIN_POSITIVE)
        });
        let factor = Factor::new(&correlation, (0..cells).collect(), |_| RIDGE);
        let mut bands = vec![[Rough::zero(); BAND / Rough::LANES]; cells.div_ceil(BAND) * cells];
        for j in 0..cells {
            let mut ridged = vec![0.0; cells];
            ridged[j] = 1.0;
            factor.solve(&mut ridged);
            let mut pseudo = product(&correlation, &ridged);
            factor.solve(&mut pseudo);
            for i in 0..cells {
                let pack = &mut bands[i / BAND * cells + j][i % BAND / Rough::LANES];
                pack.set(i % Rough::LANES, pseudo[i] + RIDGE * ridged[i]);
            }
        }
        Self { bands }
    }

    /// Multiplies `vector` by the inverse of a Hessian whose diagonal is that of `1 / scales²`.
    pub fn solve(&self, scales: &[f64], vector: &mut [f64]) {
        match named_instructions() {
            Some(with) => self.solve_with(with, scales, vector),
            None => self.solve_with(Plain, scales, vector),
        }
    }

    /// The same for eight vectors side by side, which are scaled already.
    #[inline(always)]
    pub fn solve_each(&self, with: impl Instructions<Rough>, vectors: &[Rough], to: &mut [Rough]) {
        const PACKS: usize = BAND / Rough::LANES;
        for (pack, to) in to.chunks_mut(Rough::LANES).enumerate() {
            let mut sums = [Rough::zero(); Rough::LANES];
            for (column, &values) in self.bands[pack / PACKS * vectors.len()..].iter().zip(vectors)
            {
                for (sum, &entry) in sums.iter_mut().zip(&*column[pack % PACKS]) {
                    *sum = with.add(*sum, with.mul(values, Rough::repeat(entry)));
                }
            }
            to.copy_from_slice(&sums[..to.len()]);
        }
    }

    fn solve_with(&self, with: impl Instructions<Rough>, scales: &[f64], vector: &mut [f64]) {
        vectorized(
            #[inline(always)]
            || {
                let scaled: Vec<f32> =
                    vector.iter().zip(scales).map(|(a, b)| (a * b) as f32).collect();
                let bands = self.bands.chunks_exact(scaled.len()).zip(scales.chunks(BAND));
                for ((band, scales), to) in bands.zip(vector.chunks_mut(BAND)) {
                    let mut sums = [Rough::zero(); BAND / Rough::LANES];
                    for (column, &value) in band.iter().zip(&scaled) {
                        for (sum, &entries) in sums.iter_mut().zip(column) {
                            *sum = with.add(*sum, with.mul(entries, Rough::repeat(value)));
                        }
                    }
                    let sums = sums.map(Rough::lanes);
                    for ((to, &sum), scale) in to.iter_mut().zip(sums.as_flattened()).zip(scales) {
                        *to = f64::from(sum) * scale;
                    }
                }
            },
        );
    }
}

pub struct Shared<'a> {
    calibrator: &'a Calibrator,
    pool: &'a Pool,
    scale: f64,
    /// The inverse root of the diagonal that the area's Hessian is guessed to have.
    scales: Vec<f64>,
}

impl<'a> Shared<'a> {
    /// For an area with this `scale`.
    pub fn new(calibrator: &'a Calibrator, pool: &'a Pool, scale: f64) -> Self {
        Self { calibrator, pool, scale, scales: Vec::new() }
    }

    pub fn is_placed(&self) -> bool {
        !self.scales.is_empty()
    }

    /// Guesses the diagonal between a `point` with these `totals` and the solution.
    pub fn place(&mut self, aim: &Aim, point: &[f64], totals: &[f64]) {
        let (cells, link, scale) = (point.len(), &self.calibrator.link, self.scale);
        let design = &self.pool.design;
        let (starts, squares) = (&design.reach[..cells], &design.squares[..cells]);
        let (totals, targets, counts) =
            (&totals[..cells], &aim.target[..cells], &self.calibrator.non_negative[..cells]);
        let spread = (link.distance == Distance::Linear).then(|| self.spread(aim, point, totals));
        self.scales.resize(cells, 0.0);
        let levels = &mut self.scales[..cells];
        vectorized(
            #[inline(always)]
            || {
                for j in 0..cells {
                    // With the logarithmic mean, a step on a lone cell is raking's. This is
                    // Carlson's approximation to it.
                    let mean = (totals[j] + targets[j]) * (1.0 / 6.0)
                        + (totals[j] * targets[j]).sqrt() * (2.0 / 3.0);
                    let is_known = counts[j] & (totals[j] > 0.0) & (targets[j] > 0.0);
                    levels[j] = if is_known { mean / (starts[j] * scale) } else { 1.0 };
                }
                if let Some(spread) = spread {
                    for level in levels.iter_mut() {
                        *level = free_share(link.ratio, *level, spread);
                    }
                } else if link.distance == Distance::Logit {
                    levels.iter_mut().for_each(|level| *level = level.min(1.0));
                }
                let usual = scale * link.first_slope();
                for ((level, square), frozen) in levels.iter_mut().zip(squares).zip(&aim.frozen) {
                    let diagonal = *level * square * usual;
                    *level = if !frozen & (diagonal > 0.0) { diagonal.sqrt().recip() } else { 0.0 };
                }
            },
        );
    }

    /// The standard deviation of the linear distance's predictors, if they were normal. Their
    /// covariance with the ratios is then their variance times the share that is free (Stein).
    fn spread(&self, aim: &Aim, point: &[f64], totals: &[f64]) -> f64 {
        let (starts, link) = (self.pool.starting_totals(), &self.calibrator.link);
        let moving = (0..point.len()).filter(|&j| !aim.frozen[j]);
        let sum: f64 = moving.map(|j| point[j] * (totals[j] - starts[j] * self.scale)).sum();
        let covariance = (sum / (self.scale * self.pool.weight)).max(LEAST_COVARIANCE);
        let refine = |spread, _| (covariance / free_share(link.ratio, 1.0, spread)).sqrt();
        (0..3).fold(covariance.sqrt(), refine)
    }

    /// Multiplies `vector` by the inverse.
    pub fn solve(&self, vector: &mut [f64]) {
        self.pool.inverse_correlation(vector.len()).solve(&self.scales, vector);
    }
}

/// About the share of records that lie between the linear distance's `bounds`, if their mean ratio
/// is `level` and their predictors are normal with this standard deviation. Only those respond.
#[inline(always)]
fn free_share(bounds: (f64, f64), level: f64, spread: f64) -> f64 {
    let (low, high) = ((level - bounds.0).clamp(0.0, 1e50), (bounds.1 - level).clamp(0.0, 1e50));
    let blur = spread * spread / 3.0;
    (low * high / ((low * low + blur) * (high * high + blur)).sqrt()).max(0.02)
}
