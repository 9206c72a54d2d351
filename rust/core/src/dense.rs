//! Small dense systems, solved on the calling thread.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::{Mat, Par};

use crate::lanes::{LANES, Lanes, vectorized};

/// The Cholesky factor of some rows and columns of a positive semi-definite matrix.
#[derive(Clone)]
pub struct Factor {
    kept: Vec<usize>,
    lower: Mat<f64>,
}

impl Factor {
    /// Factorises the `kept` part of `matrix`, with `ridge(j)` added to diagonal `j`.
    ///
    /// Tables that share a total make the matrix singular, so the diagonal is also raised by the
    /// least share that gets the factorisation through.
    pub fn new(matrix: &Mat<f64>, kept: Vec<usize>, ridge: impl Fn(usize) -> f64) -> Self {
        let size = kept.len();
        let scratch = cholesky_in_place_scratch::<f64>(size, Par::Seq, Default::default());
        let mut scratch = MemBuffer::new(scratch);
        let mut lower = Mat::zeros(size, size);
        for share in [1e-13, 1e-11, 1e-9, 1e-6, 1e-3, 1.0] {
            for (b, &j) in kept.iter().enumerate() {
                let (from, to) = (matrix.col_as_slice(j), lower.col_as_slice_mut(b));
                for (to, &i) in to[b..].iter_mut().zip(&kept[b..]) {
                    *to = from[i];
                }
                let diagonal = from[j].max(0.0) * (1.0 + share) + ridge(j);
                to[b] = if diagonal > 1e-250 { diagonal } else { 1.0 };
            }
            let stack = MemStack::new(&mut scratch);
            let (plain, tuning) = Default::default();
            if cholesky_in_place(lower.as_mut(), plain, Par::Seq, stack, tuning).is_ok() {
                return Self { kept, lower };
            }
        }
        // Only a matrix that is not finite gets here. Its solutions are zero, which stalls a search.
        Self { kept: Vec::new(), lower: Mat::new() }
    }

    pub fn kept(&self) -> &[usize] {
        &self.kept
    }

    /// Drops one of the kept positions, by a rank-one update of the columns after it.
    pub fn remove(&mut self, position: usize) {
        let Some(gone) = self.kept.iter().position(|&j| j == position) else { return };
        self.kept.remove(gone);
        let size = self.kept.len();
        let mut extra = self.lower.col_as_slice(gone)[1..].to_vec();
        for j in 0..gone {
            self.lower.col_as_slice_mut(j).copy_within(gone + 1.., gone);
        }
        let mut column = vec![0.0; size];
        for j in gone..size {
            column[j..].copy_from_slice(&self.lower.col_as_slice(j + 1)[j + 1..]);
            let length = (column[j] * column[j] + extra[j] * extra[j]).sqrt();
            let (cos, sin) = (column[j] / length, extra[j] / length);
            let to = &mut self.lower.col_as_slice_mut(j)[j..];
            for ((to, extra), &from) in to.iter_mut().zip(&mut extra[j..]).zip(&column[j..]) {
                (*to, *extra) = (cos * from + sin * *extra, cos * *extra - sin * from);
            }
        }
        self.lower.truncate(size, size);
    }

    /// Replaces `vector` by the solution on the kept positions, and by zero elsewhere.
    ///
    /// faer's general triangular solve costs several times this on one short vector.
    pub fn solve(&self, vector: &mut [f64]) {
        let mut x: Vec<f64> = self.kept.iter().map(|&j| vector[j]).collect();
        vectorized(
            #[inline(always)]
            || {
                for j in 0..x.len() {
                    let column = self.lower.col_as_slice(j);
                    x[j] /= column[j];
                    add_scaled(-x[j], &column[j + 1..], &mut x[j + 1..]);
                }
                for j in (0..x.len()).rev() {
                    let column = self.lower.col_as_slice(j);
                    x[j] = (x[j] - dot(&column[j + 1..], &x[j + 1..])) / column[j];
                }
            },
        );
        vector.fill(0.0);
        for (&j, value) in self.kept.iter().zip(x) {
            vector[j] = value;
        }
    }
}

#[inline(always)]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut sum = Lanes::ZERO;
    for (&a, &b) in a.iter().zip(b) {
        sum += Lanes(a) * Lanes(b);
    }
    sum.sum() + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f64>()
}

/// The greatest `size` of any of `values`, or zero. NaN is passed over.
#[inline(always)]
pub fn greatest(values: &[f64], size: impl Fn(f64) -> f64) -> f64 {
    let larger = |most: f64, size: f64| if size > most { size } else { most };
    let (chunks, rest) = values.as_chunks::<LANES>();
    let mut most = Lanes::ZERO;
    for chunk in chunks {
        most = Lanes::from_fn(|lane| size(chunk[lane])).max(most);
    }
    rest.iter().map(|&value| size(value)).fold(most.0.into_iter().fold(0.0, larger), larger)
}

/// `to += scale * from`.
#[inline(always)]
pub fn add_scaled(scale: f64, from: &[f64], to: &mut [f64]) {
    for (to, from) in to.iter_mut().zip(from) {
        *to += scale * from;
    }
}

/// The first columns of `matrix`, times `vector`.
pub fn product(matrix: &Mat<f64>, vector: &[f64]) -> Vec<f64> {
    let mut out = vec![0.0; matrix.nrows()];
    vectorized(
        #[inline(always)]
        || {
            let (fours, rest) = vector.as_chunks::<4>();
            for (j, values) in (0..).step_by(4).zip(fours) {
                let column = |k: usize| &matrix.col_as_slice(j + k)[..out.len()];
                let (a, b, c, d) = (column(0), column(1), column(2), column(3));
                for (i, out) in out.iter_mut().enumerate() {
                    *out += (a[i] * values[0] + b[i] * values[1])
                        + (c[i] * values[2] + d[i] * values[3]);
                }
            }
            for (j, &value) in (4 * fours.len()..).zip(rest) {
                add_scaled(value, matrix.col_as_slice(j), &mut out);
            }
        },
    );
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn solves_on_the_kept_part_only() {
        let matrix = faer::mat![[4.0, 9.0, 2.0], [9.0, 99.0, 9.0], [2.0, 9.0, 3.0]];
        let mut vector = [8.0, 5.0, 8.0];
        Factor::new(&matrix, vec![0, 2], |_| 0.0).solve(&mut vector);
        for (got, expected) in vector.into_iter().zip([1.0, 0.0, 2.0]) {
            assert!((got - expected).abs() < 1e-10);
        }
    }

    #[test]
    fn removing_a_position_equals_never_having_kept_it() {
        let matrix = Mat::from_fn(5, 5, |i, j| 1.0 / (1 + i + j) as f64 + f64::from(i == j));
        for gone in 0..5 {
            let mut factor = Factor::new(&matrix, (0..5).collect(), |_| 0.0);
            factor.remove(gone);
            let [mut found, mut expected] = [[1.0, -2.0, 3.0, 5.0, 8.0]; 2];
            factor.solve(&mut found);
            Factor::new(&matrix, (0..5).filter(|&j| j != gone).collect(), |_| 0.0)
                .solve(&mut expected);
            assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-12));
        }
    }

    #[test]
    fn a_singular_but_consistent_system_is_solved() {
        let matrix = faer::mat![[1.0, 1.0], [1.0, 1.0]];
        let mut vector = [2.0, 2.0];
        Factor::new(&matrix, vec![0, 1], |_| 0.0).solve(&mut vector);
        assert!((vector[0] + vector[1] - 2.0).abs() < 1e-9);
    }
}
