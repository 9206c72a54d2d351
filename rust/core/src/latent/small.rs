//! Row-major matrices in plain slices.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::{Accum, Mat, MatMut, MatRef, Par};

/// Evaluates `$body` with `$width` a constant where it is small, so that short loops unroll.
macro_rules! unrolled {
    ($width:ident, $body:expr) => {
        unrolled!($width, $body, 1 2 3)
    };
    ($width:ident, $body:expr, $($size:literal)*) => {
        match $width {
            $($size => {
                let $width: usize = $size;
                $body
            })*
            _ => $body,
        }
    };
}
pub(super) use unrolled;

#[inline(always)]
pub fn row<T>(values: &[T], index: usize, width: usize) -> &[T] {
    &values[index * width..][..width]
}

#[inline(always)]
pub fn row_mut<T>(values: &mut [T], index: usize, width: usize) -> &mut [T] {
    &mut values[index * width..][..width]
}

/// For vectors too short to gain from SIMD lanes.
#[inline(always)]
pub fn inner(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// `out = a b`, all square.
#[inline(always)]
pub fn multiply(a: &[f64], b: &[f64], out: &mut [f64], size: usize) {
    for i in 0..size {
        for j in 0..size {
            out[i * size + j] = (0..size).map(|k| a[i * size + k] * b[k * size + j]).sum();
        }
    }
}

pub fn transposed(square: &[f64], size: usize) -> Vec<f64> {
    (0..size * size).map(|at| square[at % size * size + at / size]).collect()
}

pub fn view(values: &[f64], rows: usize, columns: usize) -> MatRef<'_, f64> {
    MatRef::from_row_major_slice(values, rows, columns)
}

pub fn product(a: MatRef<'_, f64>, b: MatRef<'_, f64>) -> Vec<f64> {
    let mut out = vec![0.0; a.nrows() * b.ncols()];
    let target = MatMut::from_row_major_slice_mut(&mut out, a.nrows(), b.ncols());
    matmul(target, Accum::Replace, a, b, 1.0, Par::Seq);
    out
}

/// `L^-1` and the log determinant of `L L'`, or `None` if that is not positive definite.
pub fn inverse_root(mut matrix: Mat<f64>) -> Option<(Mat<f64>, f64)> {
    let size = matrix.nrows();
    let (plain, tuning) = Default::default();
    let mut scratch = MemBuffer::new(cholesky_in_place_scratch::<f64>(size, Par::Seq, tuning));
    cholesky_in_place(matrix.as_mut(), plain, Par::Seq, MemStack::new(&mut scratch), tuning)
        .ok()?;
    let mut inverse = Mat::zeros(size, size);
    invert_lower_triangular(inverse.as_mut(), matrix.as_ref(), Par::Seq);
    Some((inverse, (0..size).map(|at| 2.0 * libm::log(matrix[(at, at)])).sum()))
}
