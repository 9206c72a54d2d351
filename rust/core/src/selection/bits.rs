//! Thousands of small whole numbers at once, held a binary digit at a time, so that one logical
//! operation works on all of them.

use crate::lanes::vectorized;

const WORDS: usize = 32;
/// How many numbers are held together.
pub const WIDTH: usize = 64 * WORDS;
pub const DIGITS: usize = 14;

#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Bits<const N: usize = WORDS>([u64; N]);

impl<const N: usize> Default for Bits<N> {
    #[inline(always)]
    fn default() -> Self {
        Self([0; N])
    }
}

impl<const N: usize> Bits<N> {
    pub fn set(&mut self, place: usize) {
        self.0[place / 64] |= 1 << (place % 64);
    }

    pub fn has(&self, place: usize) -> bool {
        self.0[place / 64] >> (place % 64) & 1 == 1
    }

    pub fn clear(&mut self, place: usize) {
        self.0[place / 64] &= !(1 << (place % 64));
    }

    #[inline(always)]
    pub fn remove(&mut self, others: &Self) {
        for at in 0..N {
            self.0[at] &= !others.0[at];
        }
    }

    #[inline(always)]
    pub fn and(mut self, others: &Self) -> Self {
        for at in 0..N {
            self.0[at] &= others.0[at];
        }
        self
    }

    #[inline(always)]
    pub fn or(mut self, others: &Self) -> Self {
        for at in 0..N {
            self.0[at] |= others.0[at];
        }
        self
    }

    #[inline(always)]
    pub fn count(&self) -> u32 {
        let mut count = 0;
        for word in self.0 {
            count += u64::from(word.count_ones());
        }
        count as u32
    }

    /// Calls `visit` with each place that is set.
    #[inline(always)]
    pub fn each(&self, mut visit: impl FnMut(usize)) {
        for (at, mut word) in self.0.into_iter().enumerate() {
            while word != 0 {
                visit(64 * at + word.trailing_zeros() as usize);
                word &= word - 1;
            }
        }
    }

    /// Adds two bits to each of these, and gives the carries.
    #[inline(always)]
    fn add(&mut self, a: &Self, b: &Self) -> Self {
        let mut carry = Self::default();
        for at in 0..N {
            let odd = a.0[at] ^ b.0[at];
            carry.0[at] = (a.0[at] & b.0[at]) | (odd & self.0[at]);
            self.0[at] ^= odd;
        }
        carry
    }
}

/// The lowest digit comes first.
#[derive(Clone, Default)]
pub struct Numbers([Bits; DIGITS]);

impl Numbers {
    /// Takes each number from the largest that has no top digit. None may have one.
    pub fn flip_below_top(&mut self) {
        let words = self.0[..DIGITS - 1].iter_mut().flat_map(|digit| &mut digit.0);
        words.for_each(|word| *word = !*word);
    }

    pub fn at_least(&self, least: u32) -> Bits {
        vectorized(
            #[inline(always)]
            || {
                let mut found = Bits([if least >> DIGITS == 0 { u64::MAX } else { 0 }; WORDS]);
                for (place, digit) in self.0.iter().enumerate().filter(|_| least >> DIGITS == 0) {
                    // Where this digit ties, the lower ones decide.
                    let is_zero = if least >> place & 1 == 0 { u64::MAX } else { 0 };
                    for (found, digit) in found.0.iter_mut().zip(&digit.0) {
                        *found = (*found & digit) | ((*found | digit) & is_zero);
                    }
                }
                found
            },
        )
    }
}

/// A weighted sum of planes: for each digit, the planes whose weight has it.
#[derive(Default)]
pub struct Terms([Vec<usize>; DIGITS]);

impl Terms {
    pub fn clear(&mut self) {
        self.0.iter_mut().for_each(Vec::clear);
    }

    #[inline(always)]
    pub fn add(&mut self, plane: usize, mut weight: u32) {
        while weight != 0 {
            self.0[weight.trailing_zeros() as usize].push(plane);
            weight &= weight - 1;
        }
    }
}

/// Room for the carries.
#[derive(Default)]
pub struct Adder(Vec<Bits>);

impl Adder {
    /// Carry-save addition: a digit takes in its terms two at a time, and passes on one carry.
    pub fn sum(&mut self, start: &Numbers, planes: &[Bits], terms: &Terms, out: &mut Numbers) {
        let needed = terms.0.iter().map(Vec::len).sum::<usize>() + DIGITS;
        self.0.resize(needed.max(self.0.len()), Bits::default());
        let (carries, zero) = (&mut self.0[..], &Bits::default());
        vectorized(
            #[inline(always)]
            || {
                let mut waiting = 0;
                for (place, terms) in terms.0.iter().enumerate() {
                    let (mut digit, mut passed) = (start.0[place], 0);
                    for at in (0..waiting).step_by(2) {
                        let second = if at + 1 < waiting { &carries[at + 1] } else { zero };
                        carries[passed] = digit.add(&carries[at], second);
                        passed += 1;
                    }
                    for pair in terms.chunks(2) {
                        let second = pair.get(1).map_or(zero, |&plane| &planes[plane]);
                        carries[passed] = digit.add(&planes[pair[0]], second);
                        passed += 1;
                    }
                    (out.0[place], waiting) = (digit, passed);
                }
            },
        );
    }
}
