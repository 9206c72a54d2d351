//! Thirty-two small costs side by side, which stick at [`FULL`] when they overflow.

use pulp::bytemuck::cast;

pub const LANES: usize = 32;
pub const FULL: u8 = u8::MAX;

#[derive(Clone, Copy)]
#[repr(align(32))]
pub struct Bytes(pub [u8; LANES]);

impl Bytes {
    #[inline(always)]
    pub fn splat(value: u8) -> Self {
        Self([value; LANES])
    }
}

/// A way to do the arithmetic. All give the same bits.
pub trait Instructions: Copy {
    #[inline(always)]
    fn add(self, a: Bytes, b: Bytes) -> Bytes {
        Bytes(std::array::from_fn(|lane| a.0[lane].saturating_add(b.0[lane])))
    }

    /// A bit for each lane that is not full.
    #[inline(always)]
    fn not_full(self, bytes: Bytes) -> u32 {
        if cast::<_, [u64; 4]>(bytes.0) == [u64::MAX; 4] {
            return 0;
        }
        (0..LANES).fold(0, |bits, lane| bits | u32::from(bytes.0[lane] != FULL) << lane)
    }

    /// Each lane's entry of `table`.
    #[inline(always)]
    fn pick(self, places: Bytes, table: &[u8]) -> Bytes {
        Bytes(places.0.map(|place| table[usize::from(place)]))
    }
}

/// Leaves the instructions to the compiler.
#[derive(Clone, Copy)]
pub struct Plain;

impl Instructions for Plain {}

/// A table is read this many entries at a time, so its length must be a multiple.
pub const PAGE: usize = 16;

#[cfg(target_arch = "x86_64")]
impl Instructions for pulp::x86::V3 {
    #[inline(always)]
    fn add(self, a: Bytes, b: Bytes) -> Bytes {
        Bytes(cast(self.avx2._mm256_adds_epu8(cast(a.0), cast(b.0))))
    }

    #[inline(always)]
    fn not_full(self, bytes: Bytes) -> u32 {
        let full = self.avx2._mm256_cmpeq_epi8(cast(bytes.0), cast([FULL; LANES]));
        !self.avx2._mm256_movemask_epi8(full).cast_unsigned()
    }

    #[inline(always)]
    fn pick(self, places: Bytes, table: &[u8]) -> Bytes {
        let (mut places, mut picked) = (cast(places.0), cast([0_u8; LANES]));
        for &page in table.as_chunks::<PAGE>().0 {
            // A place beyond the page gets its top bit set, and then picks zero.
            let inside = self.avx2._mm256_adds_epu8(places, cast([0x70_u8; LANES]));
            let found = self.avx2._mm256_shuffle_epi8(cast([page; 2]), inside);
            picked = self.avx2._mm256_or_si256(picked, found);
            places = self.avx2._mm256_sub_epi8(places, cast([PAGE as u8; LANES]));
        }
        Bytes(cast(picked))
    }
}

/// The best [`Instructions`], if this processor has any better than [`Plain`].
pub fn named_instructions() -> Option<impl Instructions> {
    #[cfg(target_arch = "x86_64")]
    return pulp::x86::V3::try_new().filter(|_| !matches!(*crate::lanes::ARCH, pulp::Arch::Scalar));
    #[cfg(not(target_arch = "x86_64"))]
    None::<Plain>
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::random::stream;

    #[test]
    fn named_instructions_give_the_plain_results() {
        let (Some(named), mut rng) = (named_instructions(), stream(&[1])) else { return };
        for length in [PAGE, 3 * PAGE, 16 * PAGE].repeat(20) {
            let table: Vec<u8> = (0..length).map(|_| rng.random()).collect();
            let places = Bytes(std::array::from_fn(|_| rng.random_range(0..length) as u8));
            let picked = named.pick(places, &table);
            assert_eq!(picked.0, Plain.pick(places, &table).0);
            let sums = named.add(picked, places);
            assert_eq!(sums.0, Plain.add(picked, places).0);
            assert_eq!(named.not_full(sums), Plain.not_full(sums));
        }
    }
}
