// The open clip: its size, the times of its frames, and the frame that is wanted.

import { clamp } from "./dom.js";
import { get } from "./server.js";

/** Fires "seek" when another frame is wanted, and "grow" when more is known of the frames. */
class Clip extends EventTarget {
  address = null; // null while no clip is open
  count = 0;
  times = [];
  index = 0;

  open(address, facts) {
    Object.assign(this, { address: facts ? address : null, count: 0, times: [], index: 0 }, facts);
    this.dispatchEvent(new Event("open"));
  }

  /** Takes in what the server has decoded since it was last asked. */
  async update({ count, decoded }) {
    if (count === this.count && decoded <= this.times.length) return;
    this.count = count;
    await this.learnTimes();
    if (this.index > this.last) this.seek(this.last);
  }

  async learnTimes() {
    const [times, from] = [this.times, this.times.length];
    const more = await get(`${this.address}/times?from=${from}`).catch(() => []);
    more.forEach((time, i) => (times[from + i] = time));
    this.dispatchEvent(new Event("grow"));
  }

  get last() {
    return Math.max(0, this.count - 1);
  }

  seek(index) {
    this.index = clamp(index, 0, this.last);
    this.dispatchEvent(new Event("seek"));
  }

  /** Seconds as a player shows them. Frames that are not decoded yet are taken to be evenly spaced. */
  timeOf(index) {
    const known = clamp(index, 0, Math.max(0, this.times.length - 1));
    return (this.times[known] ?? 0) + (index - known) / this.rate;
  }

  /** A frame's time in as few digits as still name it to `--start` and `--end`. */
  nameOf(index) {
    const time = this.timeOf(index);
    const rounded = [2, 3, 4, 5, 6].map((digits) => Number(time.toFixed(digits)));
    return rounded.find((each) => Math.abs(each - time) < this.slack / 2) ?? time;
  }

  /** How far a time may be from a frame's and still name it, as the tracker has it. */
  get slack() {
    return 0.01 / this.rate;
  }

  /** The first frame that is not before this time, or `count` if there is none. */
  firstFrom(time) {
    let [low, high] = [0, this.count];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.timeOf(middle) < time - this.slack) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  nearest(time) {
    const after = Math.min(this.firstFrom(time), this.last);
    return after > 0 && time - this.timeOf(after - 1) < this.timeOf(after) - time ? after - 1 : after;
  }
}

export const clip = new Clip();
