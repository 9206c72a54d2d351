//! Four areas side by side, one in each SIMD lane.
//!
//! Passes look parts up at random, and with more lanes the parts would not fit the first-level
//! cache. As in [`crate::lanes`], no lane's result depends on its neighbours.

use std::ops::{Add, AddAssign, Div, Mul, Sub};

pub const WIDTH: usize = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(align(32))]
pub struct Quad(pub [f64; WIDTH]);

impl Quad {
    pub const ZERO: Self = Self([0.0; WIDTH]);

    #[inline(always)]
    pub fn splat(value: f64) -> Self {
        Self([value; WIDTH])
    }

    #[inline(always)]
    pub fn from_fn(mut value: impl FnMut(usize) -> f64) -> Self {
        Self([value(0), value(1), value(2), value(3)])
    }

    /// `other` where `self` is NaN.
    #[inline(always)]
    pub fn min(self, other: Self) -> Self {
        Self::from_fn(|l| if self.0[l] < other.0[l] { self.0[l] } else { other.0[l] })
    }

    /// `other` where `self` is NaN.
    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        Self::from_fn(|l| if self.0[l] > other.0[l] { self.0[l] } else { other.0[l] })
    }

    pub fn sum(self) -> f64 {
        self.0.iter().sum()
    }
}

macro_rules! lanewise {
    ($($name:ident $method:ident $op:tt),*) => {$(
        impl $name for Quad {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self::from_fn(|l| self.0[l] $op other.0[l])
            }
        }
        impl $name<f64> for Quad {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: f64) -> Self {
                Self::from_fn(|l| self.0[l] $op other)
            }
        }
    )*};
}
lanewise!(Add add +, Sub sub -, Mul mul *, Div div /);

impl AddAssign for Quad {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

/// Sets up to four vectors side by side. Spare lanes hold zero.
pub fn side_by_side<'a, V>(length: usize, vectors: impl IntoIterator<Item = V>) -> Vec<Quad>
where
    V: IntoIterator<Item = &'a f64>,
{
    let mut quads = vec![Quad::ZERO; length];
    for (lane, vector) in vectors.into_iter().enumerate() {
        quads.iter_mut().zip(vector).for_each(|(to, &from)| to.0[lane] = from);
    }
    quads
}

pub fn lane_of(quads: &[Quad], lane: usize) -> Vec<f64> {
    quads.iter().map(|quad| quad.0[lane]).collect()
}
